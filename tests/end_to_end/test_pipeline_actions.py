"""SetForwardingPipelineConfig, as the specification has it."""

import json

from finsy.proto import p4r
from grpc import StatusCode

from p4delegate.pipeline.program import Program
from tests.support import calls, live
from tests.support.faults import ControllerProcess

OLD, NEW = live.flows(30), live.flows(50, first=100)


def test_writes_to_a_saved_pipeline_are_in_force_after_its_commit(start):
    testbed = start(capacity=20)
    address, controller = testbed.switch("s1")["address"], ControllerProcess(testbed)
    with testbed.client("s1") as client:
        config = p4r.ForwardingPipelineConfig(p4info=client.p4info)
        live.install(client, OLD)
        assert calls.push(address, "VERIFY_AND_SAVE", config) is StatusCode.OK
        live.install(client, NEW)
        client.add_multicast_group(1, [2, 3])
        assert len(client.entries()) == len(NEW)
    live.assert_all_arrive(testbed, OLD)
    assert not any(journey.arrivals for journey in live.send_each(testbed, NEW, expected=0))
    controller.kill()
    controller.start()

    with testbed.client("s1") as client:
        assert calls.push(address, "COMMIT") is StatusCode.OK
        assert live.canonical(client.entries()) == live.canonical(f.rule(client) for f in NEW)
        assert calls.push(address, "COMMIT") is StatusCode.NOT_FOUND

    live.assert_all_arrive(testbed, NEW)
    assert not any(journey.arrivals for journey in live.send_each(testbed, OLD, expected=0))


def test_a_saved_pipeline_acknowledges_only_what_its_commit_can_hold(start):
    testbed, flows = start(capacity=10), live.flows(60)
    address = testbed.switch("s1")["address"]
    with testbed.client("s1") as client:
        calls.push(address, "VERIFY_AND_SAVE", p4r.ForwardingPipelineConfig(p4info=client.p4info))
        results = client.insert([flow.rule(client) for flow in flows])

        assert {error.code for error in results if error} == {StatusCode.RESOURCE_EXHAUSTED}
        assert calls.push(address, "COMMIT") is StatusCode.OK
    accepted = [flow for flow, error in zip(flows, results, strict=True) if not error]
    assert len(accepted) > 20
    live.assert_all_arrive(testbed, accepted)


def test_a_changed_program_with_the_same_p4info_is_loaded_and_keeps_the_rules(start):
    testbed, source = start(capacity=20), Program.built_in().source
    program = json.loads(source.p4_device_config)
    for action in (each for each in program["actions"] if each["name"].endswith("forward")):
        action["primitives"][0]["parameters"][1] = {"type": "hexstr", "value": "0x0004"}
    changed = p4r.ForwardingPipelineConfig(
        p4info=source.p4info, p4_device_config=json.dumps(program).encode()
    )

    with testbed.client("s1") as client:
        live.install(client, OLD)
        code = calls.push(testbed.switch("s1")["address"], "RECONCILE_AND_COMMIT", changed)

    assert code is StatusCode.OK
    assert [j.arrivals for j in live.send_each(testbed, OLD)] == [[("h4", f.packet())] for f in OLD]


def test_an_old_primarys_cancelled_write_leaves_nothing_after_a_reset(start):
    testbed = start(capacity=2000)
    address = testbed.switch("s1")["address"]
    with testbed.client("s1") as old, calls.stub_for(address) as stub:
        # Between the rules, updates of another kind: such a batch takes many steps.
        default = p4r.Update(type="MODIFY", entity={"table_entry": old.entry(None, "punt")})
        rules = calls.inserts(flow.rule(old) for flow in live.flows(400))
        call = stub.Write.future(calls.write_request([u for r in rules for u in (r, default)]))
        live.eventually(lambda: testbed.status()["switches"]["s1"]["rules"])
        call.cancel()

        with testbed.client("s1", election_id=2) as new:
            new.set_pipeline(p4r.ForwardingPipelineConfig(p4info=new.p4info))

            assert [new.entries() for _ in range(20)] == [[]] * 20
