"""Where S3's keys come from: settings, AWS profiles and roles. Every service here is a stand-in on loopback."""

import json
import socket
from datetime import timedelta

import pytest

from support.aws import Aws, keys_of
from support.duck import eventually
from support.media import picture_post
from support.mirror import publish
from support.pictures import png
from support.stores import Bucket

ARN = "arn:aws:iam::123456789012:role/"
USE_ROLE = {"SKYWATCH_S3_USE_ROLE": "true"}
WORK = {"AWS_PROFILE": "work"}
FIRST_WRITE = "CALL skywatch_hydrate()"


@pytest.fixture(scope="module")
def s3():
    with Aws() as server:
        yield server


@pytest.fixture
def aws(s3):
    s3.reset()
    return s3


@pytest.fixture
def keyless(shell, aws):
    """Opens a CLI that keeps blobs in `keyless.bucket`, has no keys, and knows only the stand-in's addresses."""

    def open_shell(**settings):
        services = {"AWS_ENDPOINT_URL_STS": f"{aws.url}/sts", "AWS_EC2_METADATA_SERVICE_ENDPOINT": aws.url}
        no_keys = {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None, "LOG_LEVEL": "debug"}
        return shell(**open_shell.bucket.settings | services | no_keys | settings)

    open_shell.bucket = Bucket(aws)
    return open_shell


@pytest.fixture
def save(tmp_path):
    def write(**files):
        (tmp_path / ".aws").mkdir(exist_ok=True)
        for name, content in files.items():
            (tmp_path / ".aws" / name).write_bytes(content if isinstance(content, bytes) else content.encode())

    return write


def profile(section, name=None):
    """An identity with a dot in its name has a token."""
    key_id, key, token = keys_of(name or section, temporary="." in (name or section))
    lines = f"[{section}]\naws_access_key_id = {key_id}\naws_secret_access_key = {key}\n"
    return lines + (f"aws_session_token = {token}\n" if token else "")


def role(name, *lines):
    return "\n".join([f"[profile {name}]", f"role_arn = {ARN}{name}", *lines, ""])


def signers(db, aws, statement=FIRST_WRITE):
    aws.signers.clear()
    db.sql(statement)
    return {name for name, _ in aws.signers}


def refusal(db):
    error = db.error(FIRST_WRITE)
    assert "hidden" not in error + db.stderr.read_text() + json.dumps(db.sql("FROM skywatch_settings()"))
    return error


GIVEN = dict(zip(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], keys_of("given")[:2], strict=True))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [(GIVEN | WORK | USE_ROLE, "given"), (WORK | USE_ROLE, "work"), (USE_ROLE, "instance.1"), ({}, "default")],
)
def test_keys_come_before_a_named_profile_then_a_role_then_the_default_profile(keyless, aws, save, settings, expected):
    save(credentials=profile("default") + profile("work"))

    assert signers(keyless(**settings), aws) == {expected}
    assert bool(aws.asked) == (expected == "instance.1")


def test_without_the_setting_no_role_is_asked_for(keyless, aws, tmp_path):
    (tmp_path / "token").write_text("hidden-web-token")
    web = {"AWS_ROLE_ARN": f"{ARN}pod", "AWS_WEB_IDENTITY_TOKEN_FILE": "token"}

    error = refusal(keyless(AWS_CONTAINER_CREDENTIALS_FULL_URI=f"{aws.url}/container/hidden", **web))

    assert all(name in error for name in ("AWS_ACCESS_KEY_ID", "AWS_PROFILE", "SKYWATCH_S3_USE_ROLE"))
    assert aws.asked == aws.signers == []


def test_half_a_key_does_not_fall_back_to_a_profile(keyless, save):
    save(credentials=profile("default"))

    assert "only one of them is set" in refusal(keyless(AWS_ACCESS_KEY_ID="hidden-id"))


SAVED = profile("other") + profile("work", "work.1")
SPELLINGS = {
    "Windows": b"\xef\xbb\xbf" + profile("work", "work.1").replace("\n", "\r\n").encode(),
    "UTF-16": SAVED.encode("utf-16"),
    "no spaces": SAVED.replace(" = ", "=").rstrip(),
    "colons": SAVED.replace(" = ", ": "),
    "capitals": SAVED.replace("aws_access_key_id", "AWS_ACCESS_KEY_ID"),
    "indented": SAVED.replace("aws_", "\t  aws_").replace("[work]", "  [ work ] "),
    "comments": ("# café\n; old\n\n" + SAVED.replace("\n", "  # aws_access_key_id = no\n")).encode("cp1252"),
    "quotes": SAVED.replace(" = ", ' = "').replace("\naws_s", '"\naws_s').replace("=\n", '="\n'),
    "the prefix of config": SAVED.replace("[work]", '[profile "work"]'),
    "the token's old name": SAVED.replace("session_token", "security_token"),
    "a subsection": SAVED + "s3 =\n  aws_access_key_id = no\noutput = json\n",
    "a repeated section": profile("work", "old.1") + SAVED,
    "a broken neighbour": "stray words\n[broken\nno value\n" + SAVED,
}


def test_profiles_are_read_as_people_save_them(keyless, aws, save):
    db, found = keyless(**WORK), {}

    for name, content in SPELLINGS.items():
        save(credentials=content)
        found[name] = signers(db, aws)

    assert found == {name: {"work.1"} for name in SPELLINGS}


def test_the_files_can_be_elsewhere_and_credentials_overrides_config(keyless, aws, tmp_path):
    (tmp_path / "keys").write_text(profile("work"))
    (tmp_path / "options").write_text(profile("profile work", "stale") + profile("profile only", "only"))
    db = keyless(AWS_SHARED_CREDENTIALS_FILE="~/keys", AWS_CONFIG_FILE="options", **WORK)

    assert signers(db, aws) == {"work"}
    db.sql("SET skywatch_aws_profile = 'only'")
    assert signers(db, aws) == {"only"}


@pytest.mark.parametrize(("setting", "expected"), [(None, "eu-west-1"), ("us-east-1", "us-east-1")])
def test_the_profiles_region_counts_unless_one_is_set(keyless, aws, save, setting, expected):
    save(credentials=profile("work"), config="[default]\nregion = us-west-2\n[profile work]\nregion = eu-west-1\n")

    keyless(S3_REGION=setting, **WORK).sql(FIRST_WRITE)

    assert set(aws.signers) == {("work", expected)}


@pytest.mark.parametrize("lines", ["endpoint_url = {}", "services = own\n[services own]\ns3 =\n  endpoint_url = {}"])
def test_a_profile_can_name_the_store(keyless, aws, save, lines):
    save(credentials=profile("work"), config="[profile work]\n" + lines.format(aws.url))

    # Were the endpoint missed, the proxy would keep the request on this machine.
    assert signers(keyless(AWS_ENDPOINT_URL=None, HTTPS_PROXY=aws.url, **WORK), aws) == {"work"}


def test_a_profile_assumes_a_chain_of_roles(keyless, aws, save):
    options = ["region = eu-west-1", "external_id = a&b", "role_session_name = me", "duration_seconds = 900"]
    config = role("work", "source_profile = hop", *options) + role("hop", "source_profile = base")
    save(credentials=profile("base"), config=config)

    assert signers(keyless(**WORK), aws) == {"work.2"}

    usual = {"Action": "AssumeRole", "Version": "2011-06-15", "path": "/sts"}
    assert aws.asked == [
        usual | {"RoleArn": f"{ARN}hop", "RoleSessionName": "skywatch", "signer": ("base", "eu-west-1")},
        usual
        | {"RoleArn": f"{ARN}work", "RoleSessionName": "me", "signer": ("hop.1", "eu-west-1")}
        | {"ExternalId": "a&b", "DurationSeconds": "900"},
    ]


def test_a_profile_can_be_its_own_source_and_a_store_its_own_sts(keyless, aws, save):
    save(credentials=profile("work", "base"), config=role("work", "source_profile = work"))

    assert signers(keyless(AWS_ENDPOINT_URL_STS=None, HTTPS_PROXY=aws.url, **WORK), aws) == {"work.1"}
    assert [(asked["path"], asked["signer"][0]) for asked in aws.asked] == [("/", "base")]


def test_a_profile_that_cannot_be_used_says_why(keyless, aws, save):
    cases = {
        'no profile "work"': "[profile other]",
        "sso_session, which is not supported": "[profile work]\nsso_session = a\n[sso-session a]\nsso_region = b",
        "sso_start_url, which is not supported": "[profile work]\nsso_start_url = https://sso.test",
        "credential_process, which is not supported": "[profile work]\ncredential_process = echo hidden",
        "neither aws_access_key_id nor role_arn": "[profile work]\nregion = eu-west-1",
        "no aws_secret_access_key": "[profile work]\naws_access_key_id = hidden",
        "holds a space": profile("work", "two words"),
        "the profile's region": profile("work") + "region = eu/west",
        "no source_profile": role("work"),
        'no profile "gone"': role("work", "source_profile = gone"),
        "in a circle": role("work", "source_profile = hop") + role("hop", "source_profile = work"),
        "mfa_serial": role("work", "source_profile = base", "mfa_serial = a") + profile("base"),
        "SKYWATCH_S3_USE_ROLE=true": role("work", "credential_source = Ec2InstanceMetadata"),
    }
    db = keyless(**WORK)

    for words, config in cases.items():
        save(config=config)
        assert words in refusal(db)
    assert aws.asked == aws.signers == []


def test_a_profile_can_start_from_the_instances_role(keyless, aws, save):
    save(config=role("work", "credential_source = Ec2InstanceMetadata"))

    assert signers(keyless(**WORK | USE_ROLE), aws) == {"work.2"}
    assert aws.asked[-1]["signer"] == ("instance.1", "us-east-1")


@pytest.fixture
def roles(aws, save, tmp_path):
    """The settings of each kind of role, by the role's name."""
    (tmp_path / "token").write_text("hidden-file-token\n")
    save(credentials=profile("base", "base.1"), config=role("work", "source_profile = base"))
    return {
        "work": WORK,
        "pod": USE_ROLE | {"AWS_ROLE_ARN": f"{ARN}pod", "AWS_WEB_IDENTITY_TOKEN_FILE": "token"},
        "container": USE_ROLE | {"AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{aws.url}/container/hidden"},
        "instance": USE_ROLE,
    }


@pytest.mark.parametrize("name", ["work", "pod", "container", "instance"])
def test_one_set_of_a_roles_keys_serves_every_use_of_s3(keyless, aws, roles, net, labeler, name):
    (post, cid), bucket, db = picture_post(net, png(1)), keyless.bucket, keyless(**roles[name])
    labeler.label(post)

    db.capture(labeler)
    assert bucket.objects() == {cid: png(1)}
    publish(db, f"s3://{bucket.name}/mirror")
    db.sql(f"CALL skywatch_export('s3://{bucket.name}/export')")
    db.sql(f"CALL skywatch_report('s3://{bucket.name}/report.html')")
    db.sql(f"CALL skywatch_forget('{post['uri']}')")

    assert {key.split("/")[0] for key in bucket.objects()} == {"mirror", "export", "report.html"}
    assert set(aws.signers) == {(f"{name}.1", "us-east-1")}


def test_a_web_identitys_token_is_read_again_when_keys_expire(keyless, aws, roles, tmp_path):
    aws.lifetime = timedelta(0)
    db = keyless(**roles["pod"])
    first = signers(db, aws)
    (tmp_path / "token").write_text("hidden-next-token")

    assert first.isdisjoint(signers(db, aws))
    tokens = [asked["WebIdentityToken"] for asked in aws.asked]
    assert (tokens[0], tokens[-1]) == ("hidden-file-token", "hidden-next-token")


def test_a_running_job_takes_up_a_profiles_new_keys(keyless, aws, save, net, labeler):
    save(credentials=profile("default", "morning.1"))
    db = keyless()
    db.start(labeler)
    save(credentials=profile("default", "evening.1"))

    labeler.label(picture_post(net, png(1))[0])

    eventually(lambda: db.count("blobs WHERE storage_path NOTNULL"))
    assert (aws.signers[0][0], aws.signers[-1][0]) == ("morning.1", "evening.1")


@pytest.mark.parametrize(
    ("settings", "sent"),
    [
        ({"AWS_CONTAINER_AUTHORIZATION_TOKEN": "hidden-given"}, "hidden-given"),
        ({"AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": "token"}, "hidden-file-token"),
    ],
)
def test_a_containers_service_gets_its_token(keyless, aws, roles, settings, sent):
    assert signers(keyless(**roles["container"] | settings), aws) == {"container.1"}
    assert aws.asked == [{"path": "/container/hidden", "authorization": sent}]


def test_a_metadata_service_without_tokens_works(keyless, aws):
    aws.has_metadata_tokens = False

    assert signers(keyless(**USE_ROLE), aws) == {"instance.1"}


@pytest.mark.parametrize(
    ("name", "words"),
    [("work", "AccessDenied"), ("pod", "AccessDenied"), ("container", "HTTP 404"), ("instance", "has no role")],
)
def test_refusals_are_explained_and_show_no_secret(keyless, aws, roles, name, words):
    db = keyless(**roles[name])

    aws.refuses_roles = True
    assert words in refusal(db)
    aws.refuses_roles, aws.refuses_s3 = False, True
    assert "AccessDenied" in refusal(db)


@pytest.mark.parametrize(
    ("name", "setting", "words"),
    [
        ("work", "AWS_ENDPOINT_URL_STS", "cannot reach STS"),
        ("container", "AWS_CONTAINER_CREDENTIALS_FULL_URI", "the container's role"),
        ("instance", "AWS_EC2_METADATA_SERVICE_ENDPOINT", "the instance's role"),
    ],
)
def test_a_service_that_is_down_is_named(keyless, roles, name, setting, words):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}" + "/hidden" * (name == "container")

        assert words in refusal(keyless(**roles[name] | {setting: url}))


@pytest.mark.parametrize(("proxy", "no_proxy"), [("HTTPS_PROXY", "NO_PROXY"), ("https_proxy", "no_proxy")])
@pytest.mark.parametrize("service", ["AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_STS"])
def test_s3_and_sts_go_through_the_proxy_unless_exempt(keyless, aws, roles, service, proxy, no_proxy):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        settings = roles["work"] | {service: f"https://{address}", proxy: aws.url}

        refusal(keyless(database=":memory:", **settings | {no_proxy: "a.test,127.0.0.1"}))
        assert aws.tunnels == []
        refusal(keyless(database=":memory:", **settings))
        assert set(aws.tunnels) == {address}


def test_a_proxy_in_dotenv_carries_https_alone_and_its_password_is_not_shown(keyless, aws, roles, tmp_path):
    (tmp_path / ".env").write_text(f"HTTPS_PROXY={aws.url.replace('//', '//me:hidden@')}\n")
    secure = aws.url.replace("http", "https")

    refusal(keyless(AWS_ENDPOINT_URL=secure, **roles["work"]))

    assert (aws.issued, set(aws.tunnels)) == (1, {secure.removeprefix("https://")})


def test_a_metadata_service_is_never_asked_through_a_proxy(keyless, aws, net):
    db = keyless(HTTP_PROXY=aws.url, AWS_ENDPOINT_URL=net.pds, **USE_ROLE)

    refusal(db)

    assert aws.issued == 1
    assert aws.tunnels
    assert all(url.startswith(net.pds) for url in aws.tunnels)
