"""Meshtastic's own client judges the emulated modem and the driver.

Usage: meshtastic_client.py NODE_PORT MODEM CLIENT_MODEM

A Muster node opens NODE_PORT, which this script makes and joins to MODEM. The client sits on
CLIENT_MODEM. What it decoded is printed as JSON.
"""

import json
import os
import queue
import select
import sys
import tty

from meshtastic.protobuf import mesh_pb2
from meshtastic.serial_interface import SerialInterface
from pubsub import pub

heard: queue.Queue[dict] = queue.Queue()


def on_receive(packet, interface):
    heard.put(packet)


def messages(stream):
    while (start := stream.find(b"\x94\xc3")) >= 0:
        end = start + 4 + int.from_bytes(stream[start + 2 : start + 4], "big")
        if end > len(stream):
            return
        yield mesh_pb2.ToRadio.FromString(stream[start + 4 : end])
        stream = stream[end:]


def tap(node_port, modem_port):
    """Carries bytes until the client has heard a packet, and returns what the driver wrote."""
    node, node_end = os.openpty()
    tty.setraw(node_end)
    os.symlink(os.ttyname(node_end), node_port)
    modem = os.open(modem_port, os.O_RDWR | os.O_NOCTTY)
    written = b""
    for _ in range(900):
        for source in select.select([node, modem], [], [], 0.1)[0]:
            data = os.read(source, 4096)
            os.write(modem if source == node else node, data)
            written += data if source == node else b""
        if not heard.empty():
            return written
    sys.exit("the client heard nothing")


pub.subscribe(on_receive, "meshtastic.receive")
with SerialInterface(devPath=sys.argv[3]) as client:
    sent = list(messages(tap(sys.argv[1], sys.argv[2])))
    received = heard.get()
    packet = next(it.packet for it in sent if it.packet.id == received["id"])
    found = {
        "region": client.localNode.localConfig.lora.region,
        "want_config_id": sent[0].want_config_id,
        "to": packet.to,
        "port": packet.decoded.portnum,
        "sent": packet.decoded.payload.hex(),
        "received": received["decoded"]["payload"].hex(),
    }
    print(json.dumps(found))
