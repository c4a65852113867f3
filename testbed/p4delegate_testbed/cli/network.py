"""Commands that start, use and end a testbed."""

import signal
import sys
from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from p4delegate.cli.options import DEFAULT_DIRECTORY, Delegate, Directory, Share, table_names
from p4delegate.errors import InputError
from p4delegate.output import progress, warn
from p4delegate_testbed.cli import options
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.network.targets import Target
from p4delegate_testbed.testbed import Testbed


def demo(
    topology: options.TopologyName = "star",
    directory: Directory = DEFAULT_DIRECTORY,
    target: options.TargetChoice = Target.AUTO,
    capacity: options.Capacities = None,
    wave: Annotated[
        bool, typer.Option("--wave", help="Then let the load rise and fall, until Ctrl-C.")
    ] = False,
    program: options.Program = None,
    file: options.TopologyFile = None,
    share: Share = None,
) -> None:
    """Overfill a switch, and check that every packet still arrives unchanged.

    With a program of your own, it fills one of that one's tables, and shows what went remote.

    At a terminal the testbed then stays up until Ctrl-C.

    Example: p4delegate demo fat-tree
    """
    from p4delegate_testbed.cli.demo import run_demo
    from p4delegate_testbed.cli.lab_demo import run_lab_demo

    lab = options.load_lab(topology, file, program, capacity, share=table_names(share))
    stay = sys.stdin.isatty() and sys.stdout.isatty()
    if not any(switch.program for switch in lab.switches.values()):
        run_demo(lab, directory, target.resolve(), stay=stay, wave=wave)
    elif wave:
        raise InputError("--wave needs the built-in program, whose packets the demo can make")
    else:
        run_lab_demo(lab, directory, target.resolve(), stay=stay)


def up(
    topology: options.TopologyName,
    directory: Directory = DEFAULT_DIRECTORY,
    target: options.TargetChoice = Target.AUTO,
    capacity: options.Capacities = None,
    planner: options.Planner = None,
    max_hops: options.MaxHops = None,
    program: options.Program = None,
    pcap: Annotated[Path | None, typer.Option(help="A folder to record every link in.")] = None,
    log: Annotated[Path | None, typer.Option(help="A folder for each switch's full log.")] = None,
    assignments: options.Settings = None,
    file: options.TopologyFile = None,
    tutorials: Annotated[
        bool,
        typer.Option(
            "--tutorials",
            help="Device ids from 0 and ports from 50051, for p4lang/tutorials' controllers.",
        ),
    ] = False,
    delegate: Delegate = None,
    share: Share = None,
    software: options.Software = False,
    delay: options.Delay = None,
    bandwidth: options.Bandwidth = None,
    loss: options.Loss = None,
) -> None:
    """Start switches, hosts and the controller in the background.

    Example: p4delegate up star --capacity 100
    """
    settings = options.parse_settings(assignments)
    settings |= options.given(planner=planner, max_hops=max_hops, delegate=table_names(delegate))
    settings |= options.given(share=table_names(share))
    links = options.link_qualities(delay, bandwidth, loss)
    network = options.load_lab(topology, file, program, capacity, software=software, links=links)
    warn(options.unchecked_capacities(network))
    with progress(f"Starting {len(network.switches)} switches", total=None):
        testbed = Testbed.up(
            network,
            directory,
            target=target,
            settings=settings,
            pcap=pcap,
            log=log,
            tutorials=tutorials,
        )
    warn(testbed.warnings)
    print(f"The testbed in {directory} is up, on {testbed.target.description}.")
    for name, switch in testbed.description["switches"].items():
        print(
            f"  {name}: P4Runtime at {switch['address']}, device id {switch['device_id']};"
            f" Thrift port {switch['thrift_port']}"
        )
    if page := testbed.description["controller"]["page"]:
        print(f"The live page is at {page}")


def recompile(directory: Directory = DEFAULT_DIRECTORY) -> None:
    """Compile the running lab's programs again, and load them with its rule files.

    After an error in those, the lab runs on as it was.

    Example: p4delegate recompile
    """
    testbed = Testbed(directory)
    with progress("Compiling", total=None):
        switches = testbed.recompile()
    warn(testbed.warnings)
    print(f"Loaded the program and the rule files of {', '.join(switches)}.")


def down(directory: Directory = DEFAULT_DIRECTORY) -> None:
    """Remove all that `up` made.

    Example: p4delegate down
    """
    from p4delegate_testbed.network.lifecycle import stop

    was_up = stop(Folder(directory.absolute()))
    print(f"The testbed in {directory} is down." if was_up else f"No testbed is in {directory}.")


class Fault(str, Enum):
    CUT = "cut"
    RESTORE = "restore"
    KILL = "kill"
    RESTART = "restart"


def fault(
    kind: Annotated[Fault, typer.Argument(metavar="cut|restore|kill|restart")],
    names: Annotated[list[str], typer.Argument(metavar="NAME...")],
    directory: Directory = DEFAULT_DIRECTORY,
) -> None:
    """Cut or restore the link between two nodes; or kill a switch, or restart it empty.

    Example: p4delegate fault cut s1 s2
    """
    testbed, is_link = Testbed(directory), kind in (Fault.CUT, Fault.RESTORE)
    if len(names) != 1 + is_link:
        raise InputError(f"{kind.value} takes {'both ends of a link' if is_link else 'one switch'}")
    if is_link:
        testbed.set_link(names[0], names[1], is_up=kind is Fault.RESTORE)
    else:
        testbed.kill(names[0], restart=kind is Fault.RESTART)


def exec_in_host(
    host: Annotated[str, typer.Argument(metavar="HOST")],
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...")],
    directory: Directory = DEFAULT_DIRECTORY,
) -> None:
    """Run a command in a host; or, given a switch, beside the switches' own interfaces.

    Example: p4delegate exec h1 -- ping -c 3 10.0.0.2
    """
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and the command would too
    Testbed(directory).exec(host, command)
