"""Prints the arguments that point p4runtime-shell at one switch of a running testbed."""

import sys

from p4delegate.errors import InputError, RunError
from p4delegate_testbed.testbed import Testbed

if __name__ == "__main__":
    try:
        switch = Testbed(sys.argv[1]).switch(sys.argv[2])
    except (InputError, RunError) as error:
        sys.exit(str(error))
    print("--grpc-addr", switch["address"], "--device-id", switch["device_id"])
