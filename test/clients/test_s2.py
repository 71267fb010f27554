"""Drives S2's Python SDK."""

import asyncio
import contextlib
import os
import signal
import unittest
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import s2_sdk as s2

from frontends import ADMIN_KEY, PATIENCE, URLS, call


def numbers(count: int) -> list[bytes]:
    return [b"%d" % n for n in range(count)]


def batch(bodies: list[bytes], **conditions: Any) -> s2.AppendInput:
    return s2.AppendInput([s2.Record(body) for body in bodies], **conditions)


async def bodies_of(session: s2.ReadSession) -> list[bytes]:
    async with session:
        return [r.body async for read in session for r in read.records]


async def pipe(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    with contextlib.closing(sink), contextlib.suppress(ConnectionError):
        while data := await source.read(1 << 16):
            sink.write(data)
            await sink.drain()


class S2(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self) -> None:
        self.name = self._testMethodName.replace("_", "-")[:40].strip("-")
        self.a, self.b = (self.connect(url) for url in URLS)
        config = s2.BasinConfig(create_stream_on_append=True)
        await self.a.create_basin(self.name, config=config)
        self.writer, self.reader = self.stream(self.a), self.stream(self.b)

    def connect(self, url: str, token: str = ADMIN_KEY, **options: Any) -> s2.S2:
        patience = timedelta(seconds=PATIENCE)
        client = s2.S2(
            token,
            endpoints=s2.Endpoints(url, url),
            timeout=s2.Timeout(request=patience, connection=patience),
            **options,
        )
        self.addAsyncCleanup(client.close)
        return client

    def stream(self, client: s2.S2, name: str = "a/é") -> s2.S2Stream:
        return client.basin(self.name).stream(name)

    async def relay(self, route: Callable[[], str]) -> str:
        """Send each connection to the host:port that route gives at that moment."""

        async def serve(
            request: asyncio.StreamReader, response: asyncio.StreamWriter
        ) -> None:
            answers, frontend = await asyncio.open_connection(*route().split(":"))
            await asyncio.gather(pipe(request, frontend), pipe(answers, response))

        server = await asyncio.start_server(serve, "127.0.0.1", 0)
        self.addCleanup(server.close)
        return f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"

    async def test_ensuring_own_settings_changes_nothing(self) -> None:
        one, other = self.a.basin(self.name), self.b.basin(self.name)
        made = await one.ensure_stream("s")
        own = await other.ensure_stream("s", config=await one.get_stream_config("s"))
        new = await one.ensure_stream("s", config=s2.StreamConfig(retention_policy=60))
        config = await self.a.get_basin_config(self.name)
        basin = await self.b.ensure_basin(self.name, config=config)
        self.assertEqual(
            [result.status.value for result in (made, own, new, basin)],
            ["created", "config-unchanged", "config-updated", "config-unchanged"],
        )
        self.assertEqual((await other.get_stream_config("s")).retention_policy, 60)
        await one.create_stream("t")
        await one.delete_stream("s")
        self.assertEqual([s.name async for s in other.list_all_streams()], ["t"])

    async def test_a_token_has_its_groups(self) -> None:
        await self.writer.append(batch([b"a"]))
        scope = s2.AccessTokenScope(
            basins=s2.ExactMatch(self.name),
            streams=s2.PrefixMatch(""),
            op_groups=s2.OperationGroupPermissions(basin=s2.Permission.WRITE),
        )
        token = await self.a.issue_access_token("grouped", scope=scope)
        listed = await self.b.list_access_tokens(prefix="grouped")
        self.assertEqual([t.scope.op_groups for t in listed.items], [scope.op_groups])
        holder = self.connect(URLS[1], token)
        config = s2.StreamConfig(retention_policy=60)
        await holder.basin(self.name).reconfigure_stream("a/é", config=config)
        with self.assertRaises(s2.S2ServerError) as refusal:
            await holder.reconfigure_basin(self.name, config=s2.BasinConfig())
        self.assertEqual(refusal.exception.status_code, 403)

    async def test_records_come_back_as_written(self) -> None:
        headers = [(b"via", b"a"), (b"via", b"b"), (b"\xff", b"")]
        record = s2.Record(b"\x00\xfe", headers, timestamp=7)
        ack = await self.writer.append(s2.AppendInput([record]))
        self.assertEqual(await self.reader.check_tail(), ack.tail)
        (got,) = (await self.reader.read(start=s2.SeqNum(0))).records
        self.assertEqual(s2.Record(got.body, got.headers, got.timestamp), record)
        with self.assertRaises(s2.ReadUnwrittenError):
            await self.reader.read(start=s2.SeqNum(2))

    async def test_conditions(self) -> None:
        await self.writer.append(s2.AppendInput([s2.CommandRecord.fence("new")]))
        with self.assertRaises(s2.FencingTokenMismatchError):
            await self.reader.append(batch([b"a"], fencing_token="old"))
        with self.assertRaises(s2.SeqNumMismatchError):
            await self.reader.append(batch([b"a"], match_seq_num=0))
        await self.reader.append(batch([b"b"], fencing_token="new", match_seq_num=1))
        session = self.writer.read_session(
            start=s2.SeqNum(0), wait=0, ignore_command_records=True
        )
        self.assertEqual(await bodies_of(session), [b"b"])

    async def test_a_producer_is_followed_live(self) -> None:
        bodies = [n * 20 for n in numbers(1500)]
        for how in s2.Compression:
            with self.subTest(how):
                a, b = (self.connect(url, compression=how) for url in URLS)
                writer, reader = self.stream(a, how.name), self.stream(b, how.name)
                await writer.append(batch([b"before"]))
                session = reader.read_session(
                    start=s2.TailOffset(0),
                    limit=s2.ReadLimit(count=len(bodies)),
                    wait=PATIENCE,
                )
                followed = asyncio.create_task(bodies_of(session))
                await session.caught_up()
                async with writer.producer(match_seq_num=1) as producer:
                    tickets = [await producer.submit(s2.Record(b)) for b in bodies]
                self.assertEqual((await tickets[-1]).seq_num, len(bodies))
                self.assertEqual(await followed, bodies)

    async def test_sessions_outlive_their_frontend(self) -> None:
        bodies, half, route = numbers(60), 30, os.environ["VICTIM"]
        stream = self.stream(self.connect(await self.relay(lambda: route)))
        seen: list[bytes] = []
        async with stream.append_session() as appends:
            await (await appends.submit(batch(bodies[:half], match_seq_num=0)))
            reads = stream.read_session(
                start=s2.SeqNum(0), limit=s2.ReadLimit(count=60), wait=PATIENCE
            )
            async for read in reads:
                seen += [record.body for record in read.records]
                if len(seen) == half:
                    os.kill(int(os.environ["VICTIM_PID"]), signal.SIGKILL)
                    route = URLS[1].removeprefix("http://")
                    await self.writer.append(batch([bodies[half]]))
                    rest = batch(bodies[half + 1 :], match_seq_num=half + 1)
                    await (await appends.submit(rest))
        self.assertEqual(seen, bodies)

    async def test_a_batch_over_the_whole_window(self) -> None:
        await self.writer.append(batch([b"a"]))
        rights = {"permissions": ["stream:publish"], "namespace": self.name}
        key = call("POST", f"{URLS[0]}/v2/keys", rights)
        limit = {"publish": {"events_per_minute": 2}}
        call("PUT", f"{URLS[0]}/v2/limits/keys/{key['id']}", limit)
        tireless = s2.Retry(max_attempts=10_000)
        stream = self.stream(self.connect(URLS[0], key["key"], retry=tireless))

        async def in_a_session(records: s2.AppendInput) -> None:
            async with stream.append_session() as session:
                await (await session.submit(records))

        for append in (stream.append, in_a_session):
            with self.assertRaises(s2.S2ServerError) as refusal:
                await asyncio.wait_for(append(batch(numbers(3))), PATIENCE / 5)
            self.assertEqual(refusal.exception.status_code, 413)
