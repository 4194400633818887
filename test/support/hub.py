"""The Hugging Face hub on loopback, serving models from folders."""

import hashlib
import json
import re
from urllib.parse import unquote

from support.loopback import LoopbackServer


class Hub(LoopbackServer):
    """As the real one, it states hashes only for weights, and redirects to those if `cdn` is another hub."""

    def __init__(self):
        super().__init__()
        self.files = {}  # by commit, then by name
        self.commits = {}  # by repository and revision
        self.token = None
        self.cdn = None
        # If set, every request gets this status.
        self.status = None
        # It may change a file's bytes on their way.
        self.damage = lambda name, content: content
        self.requests = []

    def publish(self, repository, folder, revision="main", extra=None):
        """Returns the commit."""
        files = {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
        files |= extra or {}
        commit = hashlib.sha1(b"".join(files[name] for name in sorted(files))).hexdigest()
        self.files[commit] = files
        self.commits |= {(repository, revision): commit, (repository, commit): commit}
        return commit

    def downloads(self):
        return [request.path.split("/", 5)[5] for request in self.requests if "/resolve/" in request.path]

    def answer(self, request):
        self.requests.append(request)
        if self.status or (self.token and request.headers.get("authorization") != f"Bearer {self.token}"):
            return self.status or 401, {}, b""
        asked = re.fullmatch(r"/api/models/([^/]+/[^/]+)/revision/([^/]+)\?blobs=true", request.path)
        if asked and (commit := self.commits.get((asked[1], unquote(asked[2])))):
            siblings = [entry(name, content) for name, content in self.files[commit].items()]
            return 200, {}, json.dumps({"sha": commit, "siblings": siblings}).encode()
        asked = re.fullmatch(r"/[^/]+/[^/]+/resolve/(\w+)/(.+)", unquote(request.path))
        if not asked or asked[2] not in self.files.get(asked[1], {}):
            return 404, {}, b""
        if self.cdn and ".onnx" in asked[2]:
            self.cdn.files = self.files
            return 302, {"location": self.cdn.origin + request.path}, b""
        return 200, {}, self.damage(asked[2], self.files[asked[1]][asked[2]])


def entry(name, content):
    large = {"lfs": {"sha256": hashlib.sha256(content).hexdigest(), "size": len(content)}} if ".onnx" in name else {}
    return {"rfilename": name, "size": len(content), **large}
