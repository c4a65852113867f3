"""The firewall's controller, written for any P4Runtime switch. It admits 30 services.

`p4delegate experiment --application` starts it, and tells it the switch in two variables.
"""

import os

import finsy as fy

PORT_OF_SERVER = {"192.0.2.2": 2, "192.0.2.3": 3}
SERVICES = range(8000, 8015)
UDP = 17


async def admit_services() -> None:
    options = fy.SwitchOptions(device_id=int(os.environ["P4DELEGATE_DEVICE_ID"]))
    async with fy.Switch("s1", os.environ["P4DELEGATE_ADDRESS"], options) as switch:
        for server, port in PORT_OF_SERVER.items():
            for service in SERVICES:
                match = fy.Match(server=server, protocol=UDP, service=service)
                action = fy.Action("admit", port=port)
                try:
                    await switch.insert([fy.P4TableEntry("services", match=match, action=action)])
                except fy.P4ClientError:
                    print(f"no room for {server}:{service}")


if __name__ == "__main__":
    fy.run(admit_services())
