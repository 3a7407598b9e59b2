import asyncio
import queue
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from mock_provider import PIECES
from test_pipe import WAYS, ask

from ringcast import ForbiddenError, RingcastError, SyncPubSubClient, session_ids, sign_token

every_way = pytest.mark.parametrize("way", [way for way in WAYS if way[1] == "sync"], ids="-".join)


@pytest.fixture
def client(server):
    with SyncPubSubClient(server["url"], server["token"]) as opened:
        yield opened


@every_way
def test_pipes_an_official_clients_stream(client, provider, topic, way):
    result = client.pipe(topic, ask(provider, way, "answers"), id="a")
    assert (result["status"], result.answer.text) == ("completed", "".join(PIECES))


@every_way
def test_a_cancel_frees_the_thread_that_waits_on_a_silent_provider(client, provider, topic, way):
    with ThreadPoolExecutor(1) as pool:
        piping = pool.submit(client.pipe, topic, ask(provider, way, "stalls"), id="a")
        next(stream for stream in client.stream(topic, "a") if stream.text)
        client.cancel(topic, "a")
        assert piping.result(20)["status"] == "cancelled"
    assert provider.hung_up.wait(20)


def test_a_source_runs_in_the_callers_thread_and_may_call_the_client(client, topic):
    database = sqlite3.connect(":memory:")

    def words():
        yield database.execute("select 'from the database'").fetchone()[0]
        client.publish(topic, {"data": "on the side"})

    def call():
        database.execute("select 1")
        return words()

    for source in (words(), call):
        assert client.pipe(topic, source).answer.text == "from the database"
    database.close()


def test_an_interrupted_caller_ends_the_stream(client, topic):
    def words():
        yield "So far"
        next(stream for stream in client.stream(topic, "a") if stream.text)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        client.pipe(topic, words(), id="a")
    assert list(client.stream(topic, "a"))[-1].status == "failed"


def test_a_callback_may_block_and_call_the_client(client, topic):
    receipts = queue.Queue()
    client.subscribe(
        topic,
        on_message=lambda message: receipts.put(client.publish(f"{topic}.echo", {"data": message.data})),
    )
    with client.subscribe(f"{topic}.echo") as echoes:
        with client.batch() as batch:
            for number in range(3):
                batch.publish(topic, {"data": number})
        messages = iter(echoes)
        assert [next(messages).data for _ in range(3)] == [0, 1, 2]
    assert receipts.get(timeout=20)["offset"] == 1


def test_leaving_a_loop_leaves_the_topic(client, server, topic):
    counts = queue.Queue()
    client.publish(topic, {"data": 1})
    client.subscribe(topic, presence=False, on_presence=lambda _, count: counts.put(count))
    with SyncPubSubClient(server["url"], server["token"]) as reader:
        for _ in reader.subscribe(topic, since=0):
            break
        assert [counts.get(timeout=20) for _ in range(3)] == [0, 1, 0]


def test_closing_ends_another_threads_loop(client, topic):
    subscription = client.subscribe(topic)
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(list, subscription)
        client.close()
        assert reading.result(20) == []


def test_a_token_function_runs_where_no_event_loop_does(server, topic):
    def token():
        with pytest.raises(RuntimeError):
            asyncio.get_running_loop()
        assert threading.current_thread().name != "ringcast"
        return server["token"]

    with SyncPubSubClient(server["url"], token, timeout_s=5) as client:
        client.publish(topic, {"data": 1})


def test_a_token_function_with_only_optional_parameters_gets_no_argument(server, topic):
    with SyncPubSubClient(server["url"], lambda token=server["token"]: token, timeout_s=5) as client:
        client.publish(topic, {"data": 1})


def test_signs_for_the_conversations_that_are_asked_for(server):
    def token(request):
        return sign_token(server["secret"], 7, sessions={"mine"} & set(session_ids(request.topics)))

    with SyncPubSubClient(server["url"], token) as client:
        client.subscribe("user.7.alerts")
        client.subscribe("chat.session.mine")
        with pytest.raises(ForbiddenError):
            client.subscribe("chat.session.theirs")


def test_names_mistakes(server, topic):
    with pytest.raises(TypeError, match="JWT_SECRET"):
        sign_token(None, "ada")
    with pytest.raises(TypeError, match="'user'"):
        sign_token("secret", None)
    with pytest.raises(TypeError, match="list for 'sessions'"):
        sign_token("secret", "ada", sessions="abc")
    assert session_ids(["chat.session.--eHzDqQ", "chat.session.--_", "chat.session.*", 7]) == ["x|é"]
    with SyncPubSubClient(server["url"].replace("http", "https"), "token") as client:
        with pytest.raises(RingcastError, match="SSL") as raised:
            client.subscribe(topic)
        assert raised.value.code == "connection_lost"
