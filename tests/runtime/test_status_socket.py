import asyncio
import contextlib
import json

from p4delegate.runtime.admin.status_socket import serving_requests


def test_a_request_that_is_under_way_when_the_controller_ends_gets_an_error(tmp_path):
    async def ask():
        has_begun = asyncio.Event()

        @contextlib.asynccontextmanager
        async def drain(_):
            has_begun.set()
            yield await asyncio.Future()

        async with serving_requests(tmp_path / "s", {"drain": drain}):
            reader, writer = await asyncio.open_unix_connection(tmp_path / "s")
            writer.write(b'{"command": "drain"}\n')
            await has_begun.wait()
        answer = json.loads(await reader.readline())
        writer.close()
        return answer

    assert "ask again" in asyncio.run(ask())["error"]
