"""Stands between the controller and one switch, and changes what that answers."""

import contextlib
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
from finsy.proto import p4r, p4r_grpc

from p4delegate.p4runtime.status import DETAILS_KEY, P4Error, batch_results, batch_status
from tests.support import calls
from tests.support.faults import ControllerProcess


class Meddler(p4r_grpc.P4RuntimeServicer):
    def __init__(self, stub):
        self._stub = stub
        self.behave()

    def behave(self):
        self.verdict = lambda update: None
        """An error with which to refuse the update."""
        self.retell = lambda request, entities: entities
        """What to answer a read with. It may raise `P4Error`."""

    def Write(self, request, context):
        results = [self.verdict(update) for update in request.updates]
        passing = [n for n, error in enumerate(results) if not error]
        for n in reversed(range(len(results))):
            if results[n]:
                del request.updates[n]
        with _passing_errors_on(context):
            try:
                self._stub.Write(request)
            except grpc.RpcError as error:
                if not (details := batch_results(error)):
                    raise
                for n, detail in zip(passing, details, strict=True):
                    results[n] = detail
        if any(results):
            context.set_trailing_metadata(
                [(DETAILS_KEY, batch_status(results).SerializeToString())]
            )
            context.abort(grpc.StatusCode.UNKNOWN, "refused")
        return p4r.WriteResponse()

    def Read(self, request, context):
        with _passing_errors_on(context):
            found = [entity for part in self._stub.Read(request) for entity in part.entities]
            yield p4r.ReadResponse(entities=self.retell(request, found))

    def StreamChannel(self, requests, context):
        with _passing_errors_on(context):
            yield from self._stub.StreamChannel(requests)

    def SetForwardingPipelineConfig(self, request, context):
        with _passing_errors_on(context):
            return self._stub.SetForwardingPipelineConfig(request)

    def GetForwardingPipelineConfig(self, request, context):
        with _passing_errors_on(context):
            return self._stub.GetForwardingPipelineConfig(request)


@contextlib.contextmanager
def meddler_before(switch):
    """Gives a `Meddler`, and has this switch of a controller's config lead through it."""
    with calls.stub_for(switch["switch_address"]) as stub:
        meddler = Meddler(stub)
        server = grpc.server(ThreadPoolExecutor(8))
        p4r_grpc.add_P4RuntimeServicer_to_server(meddler, server)
        switch["switch_address"] += ".meddler"
        server.add_insecure_port(switch["switch_address"])
        server.start()
        try:
            yield meddler
        finally:
            server.stop(None)


@contextlib.contextmanager
def meddling(testbed, *switches):
    """Restarts the controller, and gives it and a `Meddler` for each of the switches."""
    controller = ControllerProcess(testbed)
    controller.kill()
    config = json.loads(Path(controller.config).read_text())
    with contextlib.ExitStack() as stack:
        meddlers = [stack.enter_context(meddler_before(config["switches"][n])) for n in switches]
        Path(controller.config).write_text(json.dumps(config))
        controller.start()
        yield controller, *meddlers


@contextlib.contextmanager
def _passing_errors_on(context):
    try:
        yield
    except grpc.RpcError as error:
        context.abort(error.code(), error.details())
    except P4Error as error:
        context.abort(error.code, error.message)
