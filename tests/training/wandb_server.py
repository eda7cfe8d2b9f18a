"""A stand-in for the Weights & Biases service on loopback, which keeps what it is sent."""

import gzip
import json
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.host = f"127.0.0.1:{self.server_port}"
        self.url = f"http://{self.host}"

    def reset(self):
        self.status, self.requests = 200, 0
        self.run, self.history, self.files, self.artifacts = {}, [], {}, []

    def answer(self, operation, given):
        if operation == "UpsertBucket":
            self.run |= {key: value for key, value in given.items() if value is not None}
            project = {"name": self.run["project"], "entity": {"name": "team"}}
            bucket = {"id": "1", "name": self.run["name"], "project": project}
            return {"upsertBucket": {"bucket": bucket}}
        if operation == "CreateRunFiles":
            files = [{"name": name, "uploadUrl": f"{self.url}/{name}"} for name in given["files"]]
            return {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": files}}
        if operation == "CreateArtifact":
            self.artifacts.append(given["input"]["artifactCollectionName"])
            artifact = {"id": "1", "state": "PENDING", "artifactSequence": {}}
            return {"createArtifact": {"artifact": artifact}}
        if operation == "CreateArtifactManifest":
            file = {"id": "1", "uploadUrl": f"{self.url}/manifest", "uploadHeaders": []}
            return {"createArtifactManifest": {"artifactManifest": {"id": "1", "file": file}}}
        if operation == "CreateArtifactFiles":
            names = [file["name"] for file in given["input"]["artifactFiles"]]
            edges = [
                {"node": {"uploadUrl": f"{self.url}/artifact/{name}", "artifact": {"id": "1"}}}
                for name in names
            ]
            return {"createArtifactFiles": {"files": {"edges": edges}}}
        if operation == "ArtifactType":
            return {"project": None}
        return {"viewer": {"id": "1", "entity": "team", "username": "user", "flags": "{}"}}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.headers.get("Content-Encoding") == "gzip":
            body = gzip.decompress(body)
        server, answer = self.server, {}
        server.requests += 1
        if self.command == "PUT":
            server.files[unquote(self.path[1:])] = body
        elif self.path.endswith("file_stream"):
            lines = json.loads(body).get("files", {}).get("wandb-history.jsonl", {})
            server.history += map(json.loads, lines.get("content", []))
        elif self.path == "/graphql" and server.status == 200:
            request = json.loads(body)
            operation = re.search(r"(?:query|mutation) (\w+)", request["query"])[1]
            answer = {"data": server.answer(operation, request.get("variables"))}
        self.send_response(server.status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_PUT = do_POST

    def log_message(self, *_):
        pass
