"""A scoring service on loopback, in the shape that docs/reference.md gives."""

import base64
import json

from support.loopback import LoopbackServer


class ScoringService(LoopbackServer):
    """`requests` holds each request's JSON, of which the first is the trial by skywatch_add_model."""

    def __init__(self):
        super().__init__()
        self.url = f"{self.origin}/score"
        # It is given a text, or an image's bytes.
        self.score = lambda item: 0.99 if isinstance(item, str) and "free" in item.lower() else 0.01
        self.delay = 0
        self.status = 200
        # If set, this JSON is sent in place of the scores.
        self.body = None
        self.requests = []
        self.authorizations = []

    def answer(self, request):
        asked = json.loads(request.body)
        self.requests.append(asked)
        self.authorizations.append(request.headers.get("authorization"))
        self.closed.wait(self.delay)
        items = asked.get("texts") or [base64.b64decode(image) for image in asked["images"]]
        body = {"scores": [self.score(item) for item in items]} if self.body is None else self.body
        return self.status, {"content-type": "application/json"}, json.dumps(body).encode()
