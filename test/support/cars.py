"""Builds CARs byte by byte, sound or not. It shares no code with the extension or the simulated network."""

import base64
import hashlib
import os
import struct

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

DID = "did:plc:" + "a" * 24
CID_BYTES = 36
K256_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141


def head(major, number):
    if number < 24:
        return bytes([major << 5 | number])
    power = next(power for power in range(4) if number < 1 << (8 << power))
    return bytes([major << 5 | 24 + power]) + number.to_bytes(1 << power)


def encode(value):
    """The DAG-CBOR of a value in its JSON form."""
    match value:
        case None | True | False:
            return {False: b"\xf4", True: b"\xf5", None: b"\xf6"}[value]
        case int():
            return head(0, value) if value >= 0 else head(1, ~value)
        case float():
            return b"\xfb" + struct.pack(">d", value)
        case bytes():
            return head(2, len(value)) + value
        case str():
            return head(3, len(value.encode())) + value.encode()
        case list():
            return head(4, len(value)) + b"".join(map(encode, value))
        case {"$link": text}:
            return head(6, 42) + encode(b"\0" + base64.b32decode(text[1:].upper() + "======"))
        case {"$bytes": text}:
            return encode(base64.b64decode(text + "=="))
    fields = sorted((encode(key), encode(item)) for key, item in value.items())
    return head(5, len(fields)) + b"".join(key + item for key, item in fields)


def binary_cid(block):
    return b"\x01\x71\x12\x20" + hashlib.sha256(block).digest()


def cid_of(block):
    return "b" + base64.b32encode(binary_cid(block)).decode().lower().rstrip("=")


def section(content):
    length, prefix = len(content), b""
    while length > 127:
        length, prefix = length >> 7, prefix + bytes([length & 127 | 128])
    return prefix + bytes([length]) + content


def spans(car):
    """For the header and each block, the offsets of its length, its content and its end."""
    found, start = [], 0
    while start < len(car):
        content = next(at for at in range(start, len(car)) if car[at] < 128) + 1
        end = content + sum((byte & 127) << 7 * index for index, byte in enumerate(car[start:content]))
        found.append((start, content, end))
        start = end
    return found


def paths_on(layer, count, collection="com.example.thing"):
    """Sorted paths that belong on that layer of a tree."""
    paths = (f"{collection}/{number:06}" for number in range(10**6))
    fitting = (
        p for p in paths if (256 - int.from_bytes(hashlib.sha256(p.encode()).digest()).bit_length()) // 2 == layer
    )
    return [next(fitting) for _ in range(count)]


def sign(did, tree):
    """For Car.finish: the fields of a commit that is signed with a simulated account's usual key."""
    commit = {"did": did, "version": 3, "data": tree, "rev": "3" * 13, "prev": None}
    secret = int.from_bytes(hashlib.sha256(f"repository {did} ".encode()).digest())
    signature = ec.derive_private_key(secret, ec.SECP256K1()).sign(encode(commit), ec.ECDSA(hashes.SHA256()))
    r, s = utils.decode_dss_signature(signature)
    return commit | {"sig": r.to_bytes(32) + min(s, K256_ORDER - s).to_bytes(32)}


class Car:
    def __init__(self):
        self.blocks = []

    def add(self, block):
        """Takes bytes or a value, and returns a link."""
        self.blocks.append(block if isinstance(block, bytes) else encode(block))
        return {"$link": cid_of(self.blocks[-1])}

    def node(self, *entries, left=None):
        """An entry is a path, a link to its record, and perhaps a link to the subtree on its right."""
        written, previous = [], b""
        for path, record, *right in entries:
            key = path if isinstance(path, bytes) else path.encode()
            shared = len(os.path.commonprefix([previous, key]))
            written.append({"p": shared, "k": key[shared:], "v": record, "t": right[0] if right else None})
            previous = key
        return self.add({"l": left, "e": written})

    def finish(self, tree, **changes):
        """The whole file, under a commit whose signature is junk."""
        commit = {"did": DID, "version": 3, "data": tree, "rev": "3" * 13, "prev": None, "sig": bytes(64)}
        header = section(encode({"version": 1, "roots": [self.add(commit | changes)]}))
        return header + b"".join(section(binary_cid(block) + block) for block in reversed(self.blocks))


def car_of(*records):
    """A sound repository with these values or blocks, in this order."""
    car = Car()
    return car.finish(car.node(*zip(paths_on(0, len(records)), map(car.add, records), strict=True)))
