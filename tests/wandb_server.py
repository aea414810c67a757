"""A stand-in for the W&B service, on loopback: as much of its protocol as the real client needs."""

import base64
import gzip
import json
import re
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY = "0123456789" * 4


@dataclass
class Run:
    settings: dict = field(default_factory=dict)  # the latest value of each upserted variable
    lines: list = field(default_factory=list)
    summary: dict = field(default_factory=dict)
    exit_code: int | None = None

    @property
    def history(self):
        return [json.loads(line) for line in self.lines]

    @property
    def config(self):
        return {key: entry["value"] for key, entry in json.loads(self.settings["config"]).items()}


class Server(ThreadingHTTPServer):
    """`runs` is by (entity, project, id). While `down(path)` holds, a request gets a 503."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs, self.requests, self.refused = {}, [], 0
        self.down = lambda path: False
        self.sweep, self.commands, self.views = None, [], []
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def handle_error(self, *_):
        pass  # a client that is killed hangs up

    @property
    def run(self):
        (run,) = self.runs.values()
        return run

    def graphql(self, query, variables):
        name = re.search(r"(?:query|mutation)\s+(\w+)", query)[1].lower()
        entity = variables.get("entity") or variables.get("entityName") or "me"
        key = (entity, variables.get("project"), variables.get("name"))
        project = {"id": "1", "name": key[1], "entity": {"id": "1", "name": entity}}
        if name == "upsertbucket":
            if key[2] is None:
                key = tuple(json.loads(variables["id"]))
            run = self.runs.setdefault(key, Run())
            run.settings |= {k: v for k, v in variables.items() if v is not None}
            bucket = {"id": json.dumps(key), "name": key[2], "project": project}
            return {"upsertBucket": {"bucket": bucket, "inserted": True}}
        if name == "runresumestatus":
            bucket = (run := self.runs.get(key)) and {
                "id": json.dumps(key),
                "name": key[2],
                "historyLineCount": len(run.lines),
                "historyTail": json.dumps(run.lines[-1:]),
                "summaryMetrics": json.dumps(run.summary),
                "config": run.settings["config"],
                "wandbConfig": '{"t": 1}',
                "eventsTail": "[]",
                "eventsLineCount": 0,
                "logLineCount": 0,
            }
            return {"model": {**project, "bucket": bucket}}
        if name == "createrunfiles":
            files = [{"name": f, "uploadUrl": f"{self.url}/upload"} for f in variables["files"]]
            return {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": files}}
        if name == "upsertview2":
            self.views.append(variables)
            return {"upsertView": {"view": {"id": "1", "name": key[2]}, "inserted": True}}
        if name == "upsertsweep":
            self.sweep = variables["config"]
            return {"upsertSweep": {"sweep": {"name": "s"}}}
        if name == "createagent":
            return {"createAgent": {"agent": {"id": "agent"}}}
        if "heartbeat" in name:
            busy = json.loads(variables.get("runState") or "{}")
            commands = [] if busy else [self.commands.pop(0) if self.commands else {"type": "exit"}]
            return {"agentHeartbeat": {"agent": {"id": "agent"}, "commands": json.dumps(commands)}}
        sweep = {
            "id": "1",
            "name": "s",
            "state": "RUNNING",
            "config": self.sweep,
            "runs": {"edges": []},
        }
        viewer = {
            "id": "1",
            "entity": "me",
            "username": "me",
            "flags": "{}",
            "teams": {"edges": []},
        }
        return {"viewer": viewer, "serverInfo": {"features": []}, "project": {"sweep": sweep}}

    def stream(self, path, body):
        run, files = self.runs[tuple(path.split("/")[2:5])], body.get("files", {})
        if history := files.get("wandb-history.jsonl"):
            start = history["offset"]  # so a run that starts again at 0 replaces its history
            run.lines[start : start + len(history["content"])] = history["content"]
        if summary := files.get("wandb-summary.json"):
            run.summary = json.loads(summary["content"][-1])
        if body.get("complete"):
            run.exit_code = body.get("exitcode", 0)


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.headers.get("Content-Encoding") == "gzip":
            body = gzip.decompress(body)
        server.requests.append(self.path)
        credentials = base64.b64encode(f"api:{KEY}".encode()).decode()
        status, answer = 200, {}
        if server.down(self.path):
            status, server.refused = 503, server.refused + 1
        elif self.command == "PUT":
            pass
        elif self.headers.get("Authorization") != f"Basic {credentials}":
            status = 401
        elif self.path.endswith("/graphql"):
            request = json.loads(body)
            answer = {"data": server.graphql(request["query"], request.get("variables") or {})}
        elif self.path.endswith("/file_stream"):
            server.stream(self.path, json.loads(body))
        content = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_PUT = do_POST

    def log_message(self, *_):
        pass
