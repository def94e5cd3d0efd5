"""An aggregator with topics of its own, which counts in watts and seconds: depot.py ADDRESS."""

import json
import sys

import paho.mqtt.client as mqtt

state = {"order_w": 0.0}


def on_message(client, _, packet):
    given = json.loads(packet.payload)
    if packet.topic == "order":
        state["order_w"] = given["w"]
        return
    spare_w = [max(normal - least, 0) for normal, least in zip(given["normal"], given["least"], strict=True)]
    share = min(state["order_w"] / sum(spare_w), 1)
    powers_w = [normal - share * spare for normal, spare in zip(given["normal"], spare_w, strict=True)]
    client.publish("set", json.dumps({"w": powers_w, "for_s": 10}))
    client.publish("status", json.dumps({"w": sum(given["normal"]) - sum(given["now"]), "most_w": sum(spare_w)}))


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect = lambda client, *_: client.subscribe([("order", 0), ("fleet", 0)])
client.on_message = on_message
host, _, port = sys.argv[1].rpartition(":")
client.connect(host, int(port))
client.loop_forever()
