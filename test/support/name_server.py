"""A DNS server that knows only the A and TXT records that it is given."""

import asyncio
import socket
import struct

A, TXT = 1, 16
HEADER = struct.Struct(">6H")
# An authoritative answer to a recursive query.
ANSWER_FLAGS, NO_SUCH_NAME = 0x8580, 3
QUESTION_NAME = 0xC000 | HEADER.size


class NameServer(asyncio.DatagramProtocol):
    def __init__(self):
        self.records, self.queries = {}, 0

    def add_address(self, name, address):
        self.records.setdefault(name, {})[A] = socket.inet_aton(address)

    def add_text(self, name, text):
        self.records.setdefault(name, {})[TXT] = bytes([len(text)]) + text.encode()

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, query, client):
        self.queries += 1
        labels, at = [], HEADER.size
        while length := query[at]:
            labels.append(query[at + 1 : at + 1 + length].decode().lower())
            at += 1 + length
        kind, question = int.from_bytes(query[at + 1 : at + 3]), query[HEADER.size : at + 5]
        known = self.records.get(".".join(labels), {})
        data = known.get(kind)
        answer = struct.pack(">3HIH", QUESTION_NAME, kind, 1, 60, len(data)) + data if data else b""
        flags = ANSWER_FLAGS | (0 if known else NO_SUCH_NAME)
        header = HEADER.pack(int.from_bytes(query[:2]), flags, 1, 1 if data else 0, 0, 0)
        self.transport.sendto(header + question + answer, client)
