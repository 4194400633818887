"""A stand-in for AWS on loopback: S3 that checks signatures, STS, the metadata services and a proxy that refuses."""

import json
import re
from datetime import UTC, datetime, timedelta

from botocore.auth import S3SigV4Auth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from werkzeug import Request, Response

from support.stores import S3Server

SIGNATURE = re.compile(r"Credential=(.+?)/\d+/(.+?)/(.+?)/aws4_request, SignedHeaders=(.+?), Signature=(\w+)")
ROLES = "/latest/meta-data/iam/security-credentials/"


def keys_of(name, temporary=False):
    """The id, key and token of an identity. All of them hold the word `hidden`."""
    return f"hidden-id-{name}", f"hidden/key+{name}=", f"hidden-token-{name}==" if temporary else None


class Aws(S3Server):
    """Knows the keys of any name. A role's name is the end of its ARN, with the number of its keys after a dot."""

    def __init__(self):
        self.reset()
        super().__init__()

    def reset(self):
        # Who signed each S3 request, and for which region.
        self.signers = []
        # What STS and the metadata services were asked.
        self.asked = []
        self.tunnels = []
        self.lifetime, self.issued = timedelta(hours=1), 0
        self.refuses_s3 = self.refuses_roles = False
        self.has_metadata_tokens = True

    def answer(self, environ, respond):
        request = Request(environ)
        if request.method == "CONNECT" or environ["RAW_URI"].startswith("http:"):
            self.tunnels.append(environ["RAW_URI"])
            response = Response(status=403)
        elif request.path in ("/", "/sts"):
            response = self.sts(request)
        elif request.path.startswith(("/latest/", "/container/")):
            response = self.metadata(request)
        elif "Boto3" in request.user_agent.string:
            return super().answer(environ, respond)
        elif (signer := self.signer(request, "s3")) and not self.refuses_s3:
            self.signers.append(signer)
            return super().answer(environ, respond)
        else:
            request.get_data()
            response = Response(self.refusal(request), 403)
        return response(environ, respond)

    def signer(self, request, service):
        """The name and region, if botocore signs the request the same way."""
        key_id, region, scope, names, signature = SIGNATURE.search(request.headers["authorization"]).groups()
        name, token = key_id.removeprefix("hidden-id-"), request.headers.get("x-amz-security-token")
        keys = keys_of(name, temporary="." in name)
        headers = {header: request.headers[header] for header in names.split(";")}
        url = self.url + request.environ["RAW_URI"]
        same = AWSRequest(request.method, url, headers)
        signing = (S3SigV4Auth if service == "s3" else SigV4Auth)(Credentials(*keys), service, region)
        same.context["timestamp"] = headers["x-amz-date"]
        expected = signing.signature(signing.string_to_sign(same, signing.canonical_request(same)), same)
        return (name, region) if (signature, token, scope) == (expected, keys[2], service) else None

    def refusal(self, request):
        """Like Amazon's, it quotes what it was sent."""
        sent = [request.headers.get(name) for name in ("authorization", "x-amz-security-token")]
        quoted = " ".join(filter(None, [*sent, request.form.get("WebIdentityToken")]))
        return f"<Error><Code>AccessDenied</Code><Message>{quoted}</Message></Error>"

    def issue(self, role, token_field):
        self.issued += 1
        keys = keys_of(f"{role}.{self.issued}", temporary=True)
        expiry = (datetime.now(UTC) + self.lifetime).strftime("%Y-%m-%dT%H:%M:%SZ")
        return dict(zip(["AccessKeyId", "SecretAccessKey", token_field, "Expiration"], [*keys, expiry], strict=True))

    def sts(self, request):
        form = request.form.to_dict()
        action = form["Action"]
        signer = self.signer(request, "sts") if action == "AssumeRole" else "nobody"
        self.asked.append({**form, "signer": signer, "path": request.path})
        if self.refuses_roles or not signer:
            return Response(f"<ErrorResponse>{self.refusal(request)}</ErrorResponse>", 403)
        keys = self.issue(form["RoleArn"].rpartition("/")[2], "SessionToken")
        fields = "".join(f"\n  <{name}>{value}</{name}>" for name, value in keys.items())
        result = f"<{action}Result><Audience>a</Audience><Credentials>{fields}\n</Credentials></{action}Result>"
        return Response(f'<{action}Response xmlns="urn:synthetic">{result}<ResponseMetadata/></{action}Response>')

    def metadata(self, request):
        self.asked.append({"path": request.path, "authorization": request.headers.get("authorization")})
        if (request.method, request.path) == ("PUT", "/latest/api/token"):
            has_ttl = "x-aws-ec2-metadata-token-ttl-seconds" in request.headers
            return Response("hidden-session", (200 if has_ttl else 400) if self.has_metadata_tokens else 405)
        if self.refuses_roles:
            return Response(status=404)
        if request.path.startswith("/container/"):
            return Response(json.dumps(self.issue("container", "Token")))
        if self.has_metadata_tokens and request.headers.get("x-aws-ec2-metadata-token") != "hidden-session":
            return Response(status=401)
        if request.path == ROLES:
            return Response("instance\n")
        return Response(json.dumps({"Code": "Success", **self.issue(request.path.removeprefix(ROLES), "Token")}))
