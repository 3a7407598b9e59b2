"""One client among threads, event loops and forked processes, as web servers and task queues have it."""

import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from ringcast import PubSubClient, SyncPubSubClient

THREADS = 6

# As older Celery tasks do: a loop for each, closed with no cleanup.
LOOP_PER_TASK = """
import asyncio, gc, os, sys
from ringcast import PubSubClient

url, token, topic = sys.argv[1:]
ps = PubSubClient(url, token)

async def task(number):
    await ps.subscribe(topic, on_message=id)
    await ps.history(topic)
    assert (await ps.pipe(topic, ["a", "b"], id=str(number)))["status"] == "completed"

held = []
for number in range(4):
    loop = asyncio.new_event_loop()
    loop.run_until_complete(task(number))
    loop.close()
    gc.collect()
    held.append(len(os.listdir("/dev/fd")))
asyncio.run(task(4))
print(held[-1] - held[1])
"""

# As gunicorn with --preload: the client is in use before the workers fork, and the parent goes on using it.
FORKS = """
import asyncio, os, queue, sys
from ringcast import PubSubClient, SyncPubSubClient

url, token, topic = sys.argv[1:]
ps, async_ps = SyncPubSubClient(url, token), PubSubClient(url, token)
states, texts = [], queue.Queue()
reader = SyncPubSubClient(url, token, on_state=lambda state, _: states.append(state))
reader.subscribe(topic, on_stream=lambda stream: stream.status == "completed" and texts.put(stream.text))
ps.pipe(topic, ["before"])
ps.history(topic)
asyncio.run(async_ps.history(topic))
for number in range(2):
    if os.fork() == 0:
        heard = queue.Queue()
        reader.subscribe(topic, on_message=heard.put)
        ps.pipe(topic, [f"sync {number}"])
        asyncio.run(async_ps.pipe(topic, [f"async {number}"]))
        heard.get(timeout=20)
        reader.close()
        sys.exit()
    assert os.wait()[1] == 0
ps.pipe(topic, ["after"])
print([texts.get(timeout=20) for _ in range(6)], states)
"""


def run_program(program, server, topic):
    command = [sys.executable, "-c", program, server["url"], server["token"], topic]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    return done.stdout.strip(), done.stderr, done.returncode


def texts_of(client, topic):
    return [list(client.stream(topic, str(number)))[-1].text for number in range(THREADS)]


def test_threads_with_a_loop_each_share_an_async_client(server, topic):
    client, together = PubSubClient(server["url"], server["token"]), Barrier(THREADS)

    def words(number):
        yield f"{number} "
        together.wait(20)
        yield "done"

    async def view(number):
        # Closing is this loop's affair, and costs the others nothing.
        async with client:
            await client.publish(topic, {"data": number})
            return (await client.pipe(topic, words(number), id=str(number)))["status"]

    with ThreadPoolExecutor(THREADS) as pool:
        assert set(pool.map(lambda number: asyncio.run(view(number)), range(THREADS))) == {"completed"}
    with SyncPubSubClient(server["url"], server["token"]) as reader:
        assert texts_of(reader, topic) == [f"{number} done" for number in range(THREADS)]


def test_threads_share_a_sync_client(server, topic):
    together = Barrier(THREADS)

    def words(number):
        yield f"{number} "
        together.wait(20)
        yield "done"

    def view(number):
        # The first to finish closes the client under the others.
        with client:
            client.pipe(topic, words(number), id=str(number))

    with SyncPubSubClient(server["url"], server["token"]) as client, ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(view, range(THREADS)))
        assert texts_of(client, topic) == [f"{number} done" for number in range(THREADS)]


def test_loops_that_are_closed_with_no_cleanup_leak_no_socket_and_log_nothing(server, topic):
    assert run_program(LOOP_PER_TASK, server, topic) == ("0", "", 0)


def test_the_client_keeps_no_loop_alive_that_its_owner_dropped_unclosed(server, topic):
    program = LOOP_PER_TASK.replace("loop.close()", "del loop")
    assert run_program(program, server, topic)[::2] == ("0", 0)


def test_a_fork_leaves_both_processes_with_a_working_client(server, topic):
    texts = ["before", "sync 0", "async 0", "sync 1", "async 1", "after"]
    output, errors, status = run_program(
        "import warnings; warnings.simplefilter('ignore')" + FORKS, server, topic
    )
    assert (output, errors, status) == (f"{texts} {['connecting', 'connected']}", "", 0)
