"""A player for the lobby that web.ts runs. It greets newcomers, answers chat, and follows the other players about.

From the repository's root, with protoc and Google's protobuf runtime installed:

    mkdir -p .scratch/lobby
    protoc -I proto -I examples/lobby/proto --python_out=.scratch/lobby lobby.proto proto/tagwire/v1/*.proto
    PYTHONPATH=.scratch/lobby:clients/python /usr/bin/python3 examples/lobby/player.py
"""

import argparse
import asyncio
import contextlib
import math
import sys

import tagwire
from lobby_pb2 import Chat, Join, Move, Presence, Roster, Snapshot, Watch

DISTANCE, STEP = 2.5, 0.15


def shown(text: str) -> str:
    """Another player's text, with nothing left in it that could steer a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


async def follow(client: tagwire.Client, name: str) -> None:
    """Takes a step towards the first other player at each snapshot."""
    async for snapshot in client.stream(Watch(), Snapshot, window=1):
        own = next(player for player in snapshot.players if player.name == name)
        other = next((player for player in snapshot.players if player.name != name), own)
        gap = math.dist((own.x, own.y), (other.x, other.y))
        if gap > DISTANCE:
            share = STEP / gap
            await client.send(Move(x=own.x + share * (other.x - own.x), y=own.y + share * (other.y - own.y)))


async def play(port: int, name: str, room: str) -> None:
    async def join(connection: tagwire.Connection) -> None:
        roster = await connection.request(Join(name=name, room=room), Roster)
        print(f"in the {room}: {shown(', '.join(roster.names))}", flush=True)

    async def greet(other: Presence) -> None:
        print(f"{shown(other.name)} {'came in' if other.here else 'left'}", flush=True)
        if other.here:
            await client.send(Chat(text=f"Hello, {other.name[:40]}! I am a Python client. Say my name."))

    async def answer(chat: Chat) -> None:
        sender = getattr(chat, "from")  # `from` is a keyword
        print(shown(f"{sender}: {chat.text}"), flush=True)
        if name.lower() in chat.text.lower() and not chat.text.startswith(("Hello, ", "Yes, ")):
            await client.send(Chat(text=f"Yes, {sender[:40]}? Move, and I will follow."))

    client = tagwire.Client("localhost", port, heartbeat=5, reconnect=True, on_connect=join)
    client.on(Presence, greet)
    client.on(Chat, answer)
    async with client:
        while True:  # A stream ends with its connection, and the next one waits for the client to be back.
            try:
                await follow(client, name)
            except tagwire.ConnectionLost as error:
                if error.final:
                    raise
            except tagwire.StatusError as error:
                if error.code != "shutdown":
                    raise


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("port", nargs="?", type=int, default=9999)
    parser.add_argument("--name", default="monty")
    parser.add_argument("--room", default="cellar")
    args = parser.parse_args()
    try:
        with contextlib.suppress(KeyboardInterrupt):
            asyncio.run(play(args.port, args.name, args.room))
    except (OSError, tagwire.StatusError) as error:
        sys.exit(f"localhost:{args.port}: {error}")


if __name__ == "__main__":
    main()
