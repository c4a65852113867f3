import asyncio

from p4delegate.runtime.southbound.locks import SwitchLocks


def test_sets_are_served_in_order_and_unrelated_ones_do_not_wait():
    async def story():
        locks, order = SwitchLocks(), []

        async def use(*names):
            await locks.take(set(names))
            order.append("".join(names))
            locks.release(set(names))

        await locks.take({"a"})
        tasks = [asyncio.create_task(use(*names)) for names in ("ab", "ad", "b", "c")]
        await asyncio.sleep(0)
        tasks[1].cancel()
        locks.release({"a"})
        await asyncio.wait(tasks)
        return order, locks.try_take(set("abcd"))

    assert asyncio.run(story()) == (["c", "ab", "b"], True)
