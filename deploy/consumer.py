import json
import sys

from paho.mqtt import subscribe


def show(client, userdata, message):
    print(message.topic, json.loads(message.payload).get("frozen_rmse"), flush=True)


subscribe.callback(show, "rtident/+/metrics/+", hostname=sys.argv[1], port=int(sys.argv[2]))
