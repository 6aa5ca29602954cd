"""The MQTT side: payloads, queues, the client and the embedded broker."""
