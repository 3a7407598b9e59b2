import json
import subprocess
from pathlib import Path

import pytest
from mock_provider import MockProvider

from ringcast import PubSubClient

ROOT = Path(__file__).parents[3]
SERVE = """
import { startServer } from './server/index.ts';
const options = { httpPort: 0, wsPort: 0, workers: 0, rateLimitService: 0, logLevel: 'silent' };
const { url, wsUrl, development, close } = await startServer(options);
const { serviceToken: token, jwtSecret: secret } = development;
console.log(JSON.stringify({ url, ws_url: wsUrl, token, secret }));
process.stdin.on('end', () => close()).resume();
"""


@pytest.fixture(scope="session")
def server():
    command = [ROOT / "node_modules/.bin/node", "--input-type=module", "-e", SERVE]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield json.loads(process.stdout.readline())
        process.terminate()


@pytest.fixture
async def client(server):
    async with PubSubClient(server["url"], server["token"]) as opened:
        yield opened


@pytest.fixture
def topic(request):
    return f"chat.session.t{id(request.node)}"


@pytest.fixture
def provider():
    with MockProvider() as started:
        yield started
