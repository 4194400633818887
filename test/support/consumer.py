"""Reads a label stream, and checks signatures, with other people's libraries."""

import base64

import libipld
import websocket
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils


class Consumer:
    def __init__(self, url, cursor=None, **options):
        target = url if cursor is None else f"{url}?cursor={cursor}"
        self.socket = websocket.create_connection(target, timeout=60, http_no_proxy=["*"], **options)
        self.close_code = None

    def frame(self):
        """The next header and body, or None once the stream is closed."""
        kind, data = self.socket.recv_data()
        if kind == websocket.ABNF.OPCODE_CLOSE:
            self.close_code = int.from_bytes(data[:2])
            return None
        return libipld.decode_dag_cbor_multi(data)

    def take(self, count):
        """The next labels, each with its seq."""
        labels = []
        while len(labels) < count:
            header, body = self.frame()
            assert header == {"op": 1, "t": "#labels"}, body
            labels += [(body["seq"], label) for label in body["labels"]]
        return labels


def public_key(secret):
    return ec.derive_private_key(int(secret, 16), ec.SECP256K1()).public_key()


def is_signed(label, secret):
    """For a label from the stream or from queryLabels."""
    sig = label["sig"] if isinstance(label["sig"], bytes) else base64.b64decode(label["sig"]["$bytes"] + "==")
    signed = libipld.encode_dag_cbor({name: value for name, value in label.items() if name != "sig"})
    signature = utils.encode_dss_signature(int.from_bytes(sig[:32]), int.from_bytes(sig[32:]))
    try:
        public_key(secret).verify(signature, signed, ec.ECDSA(hashes.SHA256()))
    except InvalidSignature:
        return False
    return sig[32] < 0x80
