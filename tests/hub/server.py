"""As much of the Hub's HTTP interface as the client needs to push and load, in memory. It has no Xet."""

import base64
import hashlib
import json
import re
from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qs, unquote, urlsplit

from tests.hub.metadata import metadata_errors

LARGE_FILES = {}


def _sha(content):
    return hashlib.sha1(content).hexdigest()


def _revision(repo):
    return _sha(repr(sorted((name, _sha(body)) for name, body in repo["files"].items())).encode())


def _entries(repo):
    files = [
        {"type": "file", "path": name, "size": len(body), "oid": _sha(body)} for name, body in repo["files"].items()
    ]
    folders = {name.rpartition("/")[0] for name in repo["files"]} - {""}
    return files + [{"type": "directory", "path": name, "oid": _sha(name.encode())} for name in folders]


class Hub(BaseHTTPRequestHandler):
    """`server.repos` maps `(kind, id)` to `{"private", "files"}`, and `(kind, "id@tag")` to a tag's."""

    def log_message(self, *args):
        pass

    def send(self, body, status=200, headers=None):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | (headers or {})).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body * (self.command != "HEAD"))

    def missing(self, what, repo=None):
        self.send(
            {"error": what},
            404,
            {"X-Error-Code": f"{what}NotFound"} | ({"X-Repo-Commit": _revision(repo)} if repo else {}),
        )

    def handle_any(self):
        path, body = unquote(urlsplit(self.path).path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if path == "/api/repos/create":
            return self.create(json.loads(body))
        if path == "/api/validate-yaml":
            request = json.loads(body)
            errors = metadata_errors(request["content"], request["repoType"])
            return self.send({"errors": [{"message": error} for error in errors]}, 400 if errors else 200)
        if "/lfs/" in path:
            return self.lfs(body)
        api = re.fullmatch(r"/api/(model|dataset)s/([^/]+/[^/]+)/?([^/]*)/?([^/]*)/?(.*)", path)
        file = re.fullmatch(r"/(?:(dataset)s/)?([^/]+/[^/]+)/(resolve)/([^/]+)/(.*)", path)
        kind, name, action, revision, rest = (api or file).groups("model") if api or file else [None] * 5
        if (kind, name) not in self.server.repos:
            return self.missing("Repo")
        repo = self.at_revision(kind, name, revision if action in ("revision", "tree", "resolve") else "")
        if repo is None:
            return self.missing("Revision")
        return getattr(self, f"on_{action.replace('-', '_') or 'revision'}")(repo, name, rest, body)

    def at_revision(self, kind, name, revision):
        tags = {
            key[1].partition("@")[2]: repo for key, repo in self.server.repos.items() if key[1].startswith(f"{name}@")
        }
        if re.fullmatch(r"|main|[0-9a-f]{40}", revision):
            return next((repo for repo in tags.values() if _revision(repo) == revision), self.server.repos[kind, name])
        return tags.get(revision)

    do_GET = do_HEAD = do_POST = do_PUT = handle_any

    def create(self, request):
        kind, name = request.get("type") or "model", f"{request['organization']}/{request['name']}"
        private = bool(request.get("private")) or request.get("visibility") == "private"
        self.server.repos.setdefault((kind, name), {"private": private, "files": {}})
        self.send({"url": f"{self.server.url}/{'datasets/' * (kind == 'dataset')}{name}"})

    def on_revision(self, repo, name, rest, body):
        siblings = [{"rfilename": path} for path in repo["files"]]
        card = re.findall(r"^(pipeline_tag|library_name): (.*)", repo["files"].get("README.md", b"").decode(), re.M)
        self.send({"id": name, "sha": _revision(repo), "private": repo["private"], "siblings": siblings, **dict(card)})

    def on_tree(self, repo, name, rest, body):
        deep = parse_qs(urlsplit(self.path).query).get("recursive", [""])[0].lower() == "true"
        prefix = f"{rest}/" if rest else ""
        found = [
            e for e in _entries(repo) if e["path"].startswith(prefix) and (deep or "/" not in e["path"][len(prefix) :])
        ]
        return self.send(found) if found or not rest else self.missing("Entry")

    def on_paths_info(self, repo, name, rest, body):
        self.send([entry for entry in _entries(repo) if entry["path"] in parse_qs(body.decode())["paths"]])

    def on_commits(self, repo, name, rest, body):
        self.send(
            [{"id": _revision(repo), "authors": [], "date": "2026-01-01T00:00:00.000Z", "title": "", "message": ""}]
        )

    def on_discussions(self, repo, name, rest, body):
        self.send({"discussions": [], "count": 0, "start": 0})

    def on_preupload(self, repo, name, rest, body):
        paths = [file["path"] for file in json.loads(body)["files"]]
        modes = {path: "lfs" if path.endswith((".parquet", ".safetensors")) else "regular" for path in paths}
        self.send({"files": [{"path": path, "uploadMode": modes[path], "shouldIgnore": False} for path in paths]})

    def lfs(self, body):
        """Say where large files go, and then take each one, by its checksum."""
        if self.command == "PUT":
            LARGE_FILES[hashlib.sha256(body).hexdigest()] = body
            return self.send({})
        actions = {"actions": {"upload": {"href": f"{self.server.url}/lfs/upload"}}}
        return self.send({"transfer": "basic", "objects": [file | actions for file in json.loads(body)["objects"]]})

    def on_commit(self, repo, name, rest, body):
        for line in map(json.loads, body.splitlines()):
            if line["key"] == "file":
                repo["files"][line["value"]["path"]] = base64.b64decode(line["value"]["content"])
            elif line["key"] == "lfsFile":
                repo["files"][line["value"]["path"]] = LARGE_FILES[line["value"]["oid"]]
            elif line["key"] == "deletedFile":
                del repo["files"][line["value"]["path"]]
        self.send({"commitUrl": f"{self.server.url}/{name}/commit/{_revision(repo)}", "commitOid": _revision(repo)})

    def on_resolve(self, repo, name, rest, body):
        if rest not in repo["files"]:
            return self.missing("Entry", repo)
        content, headers = (
            repo["files"][rest],
            {"X-Repo-Commit": _revision(repo), "ETag": f'"{_sha(repo["files"][rest])}"'},
        )
        if wanted := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            return self.send(content[int(wanted[1]) : int(wanted[2] or len(content)) + 1], 206, headers)
        return self.send(content, 200, headers)
