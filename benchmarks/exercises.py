"""The solutions of p4-learning's 16 exercises, tried as their READMEs say, with their own scripts.

P4DELEGATE_PROGRAMS has a checkout called `p4-learning`. P4DELEGATE_LAB_PYTHON names a Python that
has p4-utils, BMv2's Thrift modules, nnpy and Scapy. PARTS may list beginnings of exercises' names.
s1's tables hold two entries. Where it has no neighbour, it gets a software switch.
"""

import contextlib
import os
import re
import shutil
import subprocess
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

from benchmarks._public import FOLDER, has_programs
from benchmarks._shared import TARGET
from p4delegate_testbed.network.processes import wait_until
from p4delegate_testbed.packets.wire import waiting_frames
from p4delegate_testbed.testbed import Testbed

PYTHON = Path(os.environ.get("P4DELEGATE_LAB_PYTHON", ""))
ENVIRONMENT = os.environ | {"PYTHONUNBUFFERED": "1", "no_grpc_proxy": "127.0.0.1"}
ENVIRONMENT["PATH"] = f"{PYTHON.parent}:{os.environ['PATH']}:/usr/sbin"
TRIALS = []


class Lab:
    def __init__(self, testbed, folder):
        self.testbed, self.folder, self._started = testbed, folder, 0

    def start(self, node, command):
        """Gives the process. Its `output()` is what it has printed so far."""
        self._started += 1
        log = self.folder / f"output{self._started}"
        with log.open("w") as sink:
            process = self.testbed.popen(
                node,
                ["sh", "-c", command],
                cwd=self.folder,
                env=ENVIRONMENT,
                stdin=subprocess.PIPE,
                stdout=sink,
                stderr=sink,
                text=True,
                bufsize=1,
            )
        process.output = log.read_text
        return process

    def run(self, node, command, typed=""):
        (process := self.start(node, command)).communicate(typed, timeout=120)
        assert process.returncode == 0, process.output()
        return process.output()

    def listen(self, node, command):
        """For a script that gives no sign of being ready."""
        process = self.start(node, command)
        time.sleep(5)
        assert process.poll() is None, process.output()
        return process

    def pings(self):
        assert not any((silent := self.testbed.ping_all()).values()), silent

    def remote_rules(self):
        return sum(each["rules"] for each in self.testbed.status()["delegations"])

    def links_used(self, node, command):
        """The ports by which s1 sends TCP to other switches meanwhile."""
        with self.testbed.wire(None) as wire:
            self.run(node, command)
            sent = (each for each in waiting_frames(wire) if each.is_outgoing)
            names = {e.interface for e in sent if e.frame[12:14] == b"\x08\0" and e.frame[23] == 6}
        return {name for name in names if re.fullmatch("s1-eth[2-5]", name)}


def prints(process, text, times=1):
    assert wait_until(lambda: process.output().count(text) >= times, 30), process.output()[-2000:]


def trial(folder, *files):
    def note(check):
        TRIALS.extend((folder, file, check) for file in files or ["p4app.json"])
        return check

    return note


@trial("01-Reflector")
def reflects(lab):
    script = lab.listen("h1", "python ../send_receive.py")
    script.stdin.write("\n")
    prints(script, "00:01:02:03:04:05 -> 00:00:0a:00:00:01")


@trial("02-Repeater/thrift", "p4app.json", "p4app_table.json")
def repeats(lab):
    receiver = lab.listen("h2", "python ../receive.py")
    lab.run("h1", "python ../send.py 10.0.0.2 'Hello H2'")
    prints(receiver, "dst: 10.0.0.2")
    lab.pings()


@trial("03-L2_Basic_forwarding/thrift")
@trial("03-L2_Flooding/thrift", "p4app-all-ports.json", "p4app-other-ports.json")
@trial("04-MPLS/thrift/mpls_stacked")
def connects(lab):
    lab.pings()


@trial("04-L2_Learning/thrift", "p4app_cpu.json", "p4app_digest.json")
def learns(lab):
    way = "cpu" if lab.testbed.topology.switches["s1"].has_cpu_interface else "digest"
    lab.listen("s1", f"sudo python l2_learning_controller.py s1 {way}")
    lab.pings()
    cli = f"simple_switch_CLI --thrift-port {lab.testbed.switch('s1')['thrift_port']}"
    assert lab.run("s1", cli, "table_dump dmac\n").count("Dumping entry") == 4


@trial("04-RSVP/thrift")
def reserves(lab):
    controller = lab.start("s1", "python rsvp_controller.py")
    prints(controller, "rsvp-menu")
    assert "h6" in lab.testbed.ping_all()["h1"]
    for pair in "h2 h5", "h5 h2", "h1 h5", "h5 h1", "h1 h6", "h6 h1":
        controller.stdin.write(f"add_reservation {pair} 1000 2\n")
    prints(controller, "Successful reservation", 6)
    assert lab.testbed.ping_all()["h1"] == ["h3", "h4"]
    server = lab.listen("h6", "iperf -s -u")
    lab.run("h1", "iperf -c h6 -u -b 6M -t 6")
    prints(server, "Mbits/sec")
    assert 1.5 < (rate := float(re.findall(r"([\d.]+) Mbits/sec", server.output())[0])) < 3.5, rate


@trial("05-ECMP")
def balances(lab, address="10.0.6.2", script="send.py"):
    lab.pings()
    assert len(lab.links_used("h1", f"python {script} {address} 60")) == 4


@trial("05-Flowlet_Switching")
def switches_flowlets(lab):
    lab.pings()
    assert len(lab.links_used("h1", "python ../send.py 10.0.6.2 25 0.3")) > 1
    assert len(lab.links_used("h1", "python ../send.py 10.0.6.2 25 0")) == 1


@trial("06-Heavy_Hitter_Detector")
def blocks_heavy_hitters(lab):
    lab.pings()
    receiver = lab.listen("h2", "python receive.py")
    lab.run("h1", "python send.py 10.0.2.2 1100")
    prints(receiver, "total: 1000")
    assert "total: 1001" not in receiver.output()


@trial("07-Count-Min-Sketch")
def sketches(lab):
    lab.run("s1", "python cm-sketch-controller.py --option set_hashes")
    lab.run("h1", "python send.py --n-pkt 1000 --n-hh 2 --n-sfw 0 --p-hh 1")
    output = lab.run("s1", "python cm-sketch-controller.py --option decode --eps .1 --mod 28")
    counts = re.findall(r"cms: (\d+)/(\d+)", output)
    assert len(counts) == 2, output
    assert all(sent == counted for sent, counted in counts), counts


@trial("08-Simple_Routing/thrift")
def routes(lab):
    lab.run("s1", "python routing-controller.py")
    balances(lab, "10.6.2.2", "../send.py")


@trial("09-Traceroutable")
def answers_traceroute(lab):
    lab.run("s1", "python routing-controller.py")
    lab.pings()
    calls = "for n in range(20): print(traceroute(dst='10.6.2.2', sport=6000 + n, dport=80))"
    output = lab.run("h1", "python", f"from traceroute import *\n{calls}\n")
    paths = Counter(re.findall(r"\['10.1.1.1', '[\d.]+', '[\d.]+'\]", output))
    assert (paths.total(), len(paths)) == (20, 4), output


@trial("10-Congestion_Aware_Load_Balancing", "p4app-medium.json")
def moves_congested_flows(lab):
    """A flow gets a new seed for its hash once its packets report a long queue."""
    lab.run("s1", "python routing-controller.py")
    lab.pings()
    for n in range(1, 5):
        lab.start(f"h{n + 4}", "iperf -s")
        lab.start(f"h{n}", f"sleep 2; iperf -c h{n + 4} -M 9000 -P 2 -t 60")
    seeds = "s1", "MyIngress.loadbalance_seed"
    assert wait_until(lambda: time.sleep(1) or any(lab.testbed.read_register(*seeds)), 60)


@trial("11-Packet-Loss-Detection")
def detects_loss(lab):
    """The solution puts `@field_list` on a struct, where p4c ignores it. So that is mended."""
    headers = lab.folder / "p4src/include/headers.p4"
    text = headers.read_text().replace("@field_list(0)", "")
    headers.write_text(re.sub(r"(.*last_local_batch_id;)", r"@field_list(0) \1", text))
    lab.testbed.recompile()
    controller = lab.listen("s1", "sudo python packet-loss-controller.py --option run")
    lab.pings()
    lab.start("h1", "ping -i 0.2 h2")
    lost = lab.run("h1", "python send.py --n-pkt 100 --n-drops 5 --fail-hops 2")
    for source in (sources := re.findall(r"^\('([\d.]+)'", lost, re.MULTILINE)):
        prints(controller, source)
    assert len(sources) == 5
    assert set(re.findall(r"at link (\S+):", controller.output())) == {"s2->s3"}
    return "as its README says, but only with one annotation moved"


@trial("12-Fast-Reroute")
def reroutes(lab):
    controller = lab.listen("s1", "sudo python controller.py")
    lab.pings()
    remote = lab.remote_rules()
    controller.stdin.write("fail s1 s2\n")
    prints(controller, "Set linkstate")
    assert "h4" not in lab.testbed.ping_all()["h2"]
    controller.stdin.write("notify\n")
    assert wait_until(lambda: not any(lab.testbed.ping_all().values()), 20)
    return f"as its README says, with {remote} rules remote before the failure"


@contextlib.contextmanager
def solution(exercise, file):
    with tempfile.TemporaryDirectory() as scratch:
        folder = shutil.copytree(FOLDER / "p4-learning/exercises" / exercise, Path(scratch, "lab"))
        path = folder / "solution" / file
        options = {"capacity": {"s1": 2}, "software": '"s2"' not in path.read_text()}
        with Testbed.up(path, Path(scratch, "testbed"), target=TARGET, **options) as testbed:
            yield Lab(testbed, path.parent)


def main():
    if not (has_programs() and PYTHON.name):
        print("skipped, unless P4DELEGATE_LAB_PYTHON is set too")
        return
    print(f"on {TARGET.description}, as user {os.getuid()}")
    for exercise, file, check in sorted(TRIALS, key=lambda each: each[:2]):
        if exercise.startswith(tuple(os.environ.get("PARTS", "").split(","))):
            with solution(exercise, file) as lab:
                try:
                    verdict = check(lab) or "as its README says"
                except AssertionError as error:
                    verdict = f"FAILS: {traceback.extract_tb(error.__traceback__)[1].line} {error}"
                remote = lab.remote_rules()
            print(f"{exercise}, {file}: {verdict}; {remote} rules remote", flush=True)
