import asyncio

from sparseap.runtime.dask.internals import result_of, start_on
from tests.processes import local_cluster


def test_giving_up_on_a_result_at_any_moment_leaves_the_client_working():
    async def give_up(future, turns):
        fetching = asyncio.ensure_future(result_of(future))
        for _ in range(turns):
            await asyncio.sleep(0)
        fetching.cancel()
        await asyncio.wait([fetching])

    with local_cluster() as client:
        future = client.submit(sum, [1, 2])
        future.result()
        for turns in range(20):
            start_on(client, give_up(future, turns)).result()
            assert start_on(client, result_of(future)).result(30) == 3
            assert future.result(30) == 3
