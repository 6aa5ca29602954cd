"""The web page and its server, which knows the rigs through MQTT alone."""
