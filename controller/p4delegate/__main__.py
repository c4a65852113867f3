"""The `p4delegate` command. It has the testbed's commands too, if that package is installed."""

import importlib
import importlib.util


def main() -> None:
    has_testbed = importlib.util.find_spec("p4delegate_testbed") is not None
    importlib.import_module(
        "p4delegate_testbed.cli" if has_testbed else "p4delegate.cli.app"
    ).main()


if __name__ == "__main__":
    main()
