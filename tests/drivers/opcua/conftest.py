"""node-opcua on loopback: a server that shares no code with our client."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

HERE = Path(__file__).parent


class Controller:
    def __init__(self, process, folder):
        self.process, self.folder = process, folder
        self.start()

    def __call__(self, **order):
        """Gives all its nodes, and the writes so far."""
        print(json.dumps(order), file=self.process.stdin, flush=True)
        return json.loads(next(line for line in self.process.stdout if line.startswith("@"))[1:])

    def start(self, **how):
        self.url, self.how = self(start=True, **how)["url"], how

    def value(self, node):
        return self()["nodes"][node]["value"]


@pytest.fixture(scope="session")
def running_controller(tmp_path_factory):
    if not (shutil.which("node") and (HERE / "node_modules/node-opcua").is_dir()):
        pytest.skip("node-opcua is absent; `make opcua-server` installs it, given Node.js 20")
    folder = tmp_path_factory.mktemp("node-opcua")
    command = ["node", str(HERE / "server.js"), str(folder)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Controller(process, folder)
        finally:
            process.kill()


@pytest.fixture
def controller(running_controller, tmp_path, monkeypatch):
    monkeypatch.setenv("HIL_CERTIFICATES", str(tmp_path / "certificates"))
    if running_controller.how:
        running_controller.start()
    running_controller(reset=True)
    return running_controller
