"""Prints the first event from the endpoint at COT_URL, and sends it a casualty."""

import asyncio
import os
from configparser import ConfigParser
from xml.etree import ElementTree

import pytak  # type: ignore[import-untyped]


async def receive(tool: pytak.CLITool) -> ElementTree.Element:
    return ElementTree.fromstring(await tool.rx_queue.get())


async def main() -> None:
    config = ConfigParser()
    config["client"] = {"COT_URL": os.environ["COT_URL"]}
    tool = pytak.CLITool(config["client"])
    await tool.setup()
    running = asyncio.create_task(tool.run())

    event = await receive(tool)
    (point,) = event.iter("point")
    place = point.get("lat"), point.get("lon")
    print(event.get("uid"), event.get("type"), *place, event.findtext("detail/remarks"))

    casualty = pytak.gen_cot_xml(36.2, 36.1, uid="from-pytak", cot_type="b-r-f-h-c")
    ElementTree.SubElement(casualty.find("detail"), "_medevac_", priority="1")
    await tool.tx_queue.put(ElementTree.tostring(casualty))
    # Events are handled in order, so the answer to a ping shows that the casualty is stored.
    await tool.tx_queue.put(pytak.gen_cot(uid="ping", cot_type="t-x-c-t"))
    while (await receive(tool)).get("type") != "t-x-c-t-r":
        pass
    running.cancel()


asyncio.run(asyncio.wait_for(main(), 60))
