"""Reports one sighting with Google's protobuf runtime and a socket: send.py [--no-confirm] [PORT]"""

import argparse
import socket
import struct
import sys
from typing import Any, BinaryIO

from google.protobuf.message import Message
from kotancode import zombie_pb2
from tagwire.v1 import control_pb2, options_pb2

HEADER = struct.Struct(">II")  # payload length, type id
FLUSH, FLUSHED = 0xFFFF0002, 0xFFFF0003


def write_frame(sock: socket.socket, type_id: int, message: Message) -> None:
    payload = message.SerializeToString()
    sock.sendall(HEADER.pack(len(payload), type_id) + payload)


def read_exactly(stream: BinaryIO, size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise ConnectionError("the server closed the connection before it confirmed")
    return data


def flush(sock: socket.socket, stream: BinaryIO) -> control_pb2.Flushed:
    """Waits until the server has finished every message sent so far, and returns its totals."""
    write_frame(sock, FLUSH, control_pb2.Flush(token=1))
    while True:  # Replies and pushes may come first.
        size, type_id = HEADER.unpack(read_exactly(stream, HEADER.size))
        payload = read_exactly(stream, size)
        if type_id == FLUSHED:
            return control_pb2.Flushed.FromString(payload)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", nargs="?", type=int, default=9999)
    parser.add_argument("--no-confirm", action="store_true", help="write one plain frame, and close")
    args = parser.parse_args()

    sighting = zombie_pb2.ZombieSighting(
        name="Kevin",
        longitude=-71.0589,
        latitude=42.3601,
        description="Seen from Python",
        zombieType=zombie_pb2.FAST,
    )
    declared: Any = sighting.DESCRIPTOR.GetOptions()
    type_id = declared.Extensions[options_pb2.id]

    try:
        with socket.create_connection(("localhost", args.port), timeout=10) as sock, sock.makefile("rb") as stream:
            write_frame(sock, type_id, sighting)
            if args.no_confirm:
                return
            flushed = flush(sock, stream)
    except OSError as error:
        sys.exit(f"localhost:{args.port}: {error}")

    if flushed.failed:
        sys.exit(f"the server failed the sighting: {flushed.failures[0].message}")
    print(f"the server handled {flushed.handled} sighting")


if __name__ == "__main__":
    main()
