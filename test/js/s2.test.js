// Drives S2's unmodified SDK. test/e2e/s2_sdk_test.go starts the cluster and sets the variables.
import { once } from "node:events";
import net from "node:net";

import {
  AppendInput,
  AppendRecord,
  BatchTransform,
  FencingTokenMismatchError,
  Producer,
  RangeNotSatisfiableError,
  S2,
  SeqNumMismatchError,
} from "@s2-dev/streamstore";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";

const { ADMIN_KEY, BALANCER, VICTIMS } = process.env; // BALANCER is HAProxy's host:port
const victims = JSON.parse(VICTIMS); // { addr, pid } for each transport, to be killed

function connect(addr, options = {}) {
  const url = `http://${addr}`;
  // The default of 5 s runs from submit(), so on a busy machine the end of a long queue would be sent twice.
  return new S2({ accessToken: ADMIN_KEY, endpoints: { account: url, basin: url }, requestTimeoutMillis: 60_000, ...options });
}

const numbers = (n) => Array.from({ length: n }, (_, i) => String(i));
const batch = (bodies, conditions) => AppendInput.create(bodies.map((body) => AppendRecord.string({ body })), conditions);
const from = (seqNum, stop) => ({ start: { from: { seqNum } }, stop });

async function bodiesOf(stream, input = from(0, { waitSecs: 0 })) {
  const bodies = [];
  for await (const record of await stream.readSession(input)) {
    bodies.push(record.body);
  }
  return bodies;
}

// Each connection goes to the address that route() gives at that moment.
async function relay(route) {
  const server = net.createServer((client) => {
    const [host, port] = route().split(":");
    const frontend = net.connect(Number(port), host);
    for (const [source, sink] of [[client, frontend], [frontend, client]]) {
      source.on("error", () => sink.destroy()).pipe(sink);
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return `127.0.0.1:${server.address().port}`;
}

describe("management", () => {
  const [a, b] = [connect(BALANCER), connect(BALANCER)];

  test("basins and streams", async () => {
    const basin = "sdk-management";
    await a.basins.create({ basin, config: { defaultStreamConfig: { retentionPolicy: { ageSecs: 3600 } } } });
    await expect(b.basins.create({ basin })).rejects.toMatchObject({ status: 409 });
    expect((await b.basins.list({ prefix: basin })).basins).toMatchObject([{ name: basin }]);

    const [one, other] = [a.basin(basin).streams, b.basin(basin).streams];
    await one.create({ stream: "a/1" });
    expect(await other.ensure({ stream: "a/2" })).toMatchObject({ result: "created" });
    expect(await one.ensure({ stream: "a/2" })).toMatchObject({ result: "noop" });
    expect(await other.list({ prefix: "a/", limit: 1 })).toMatchObject({ streams: [{ name: "a/1" }], hasMore: true });
    await other.reconfigure({ stream: "a/1", timestamping: { mode: "arrival" } });
    expect(await one.getConfig({ stream: "a/1" })).toMatchObject({ retentionPolicy: { ageSecs: 3600 }, timestamping: { mode: "arrival" } });
    await one.delete({ stream: "a/1" });
    await expect(other.getConfig({ stream: "a/1" })).rejects.toMatchObject({ status: 404 });

    await b.basins.delete({ basin });
    await expect.poll(async () => (await a.basins.list({ prefix: basin })).basins, { timeout: 30_000 }).toEqual([]);
  });

  test("access tokens", async () => {
    const basin = "sdk-tokens";
    await a.basins.create({ basin, config: { createStreamOnAppend: true } });
    const scope = { basins: { exact: basin }, streams: { prefix: "mine/" }, ops: ["append"] };
    const { accessToken } = await a.accessTokens.issue({ id: "writer", scope });
    expect((await b.accessTokens.list({ prefix: "writer" })).accessTokens).toMatchObject([{ id: "writer", scope }]);

    const limited = connect(BALANCER, { accessToken }).basin(basin);
    await limited.stream("mine/x").append(batch(["a"]));
    await expect(limited.stream("yours").append(batch(["a"]))).rejects.toMatchObject({ status: 403 });
    await expect(limited.stream("mine/x").read(from(0))).rejects.toMatchObject({ status: 403 });
    await b.accessTokens.revoke({ id: "writer" });
    // A revocation takes a moment to reach the other frontend.
    await expect.poll(() => limited.stream("mine/x").append(batch(["b"])).catch((error) => error), { timeout: 30_000 }).toMatchObject({ status: 401 });
  });
});

describe.each(["fetch", "s2s"])("over %s", (transport) => {
  const basin = `sdk-over-${transport}`;
  beforeAll(() => connect(BALANCER).basins.create({ basin, config: { createStreamOnAppend: true } }));

  function open(addr, name, options) {
    const stream = connect(addr, options).basin(basin).stream(name, { forceTransport: transport });
    onTestFinished(() => stream.close());
    return stream;
  }
  const openTwice = (name, options) => [open(BALANCER, name, options), open(BALANCER, name, options)];

  test("appends of text and bytes", async () => {
    const [a, b] = openTwice("appends");
    const [body, header] = [Uint8Array.of(0, 255, 128), [Uint8Array.of(254), Uint8Array.of()]];
    await a.append(AppendInput.create([AppendRecord.string({ body: "é\n", headers: [["k", "v"]], timestamp: 0 })]));
    const ack = await b.append(AppendInput.create([AppendRecord.bytes({ body, headers: [header], timestamp: 5 })]));
    expect(ack.start).toEqual({ seqNum: 1, timestamp: new Date(5) });
    expect(await a.checkTail()).toEqual({ tail: ack.end });

    expect((await b.read(from(0))).records[0]).toEqual({ seqNum: 0, timestamp: new Date(0), body: "é\n", headers: [["k", "v"]] });
    const { value } = await (await a.readSession(from(1, { limits: { count: 1 } }), { as: "bytes" })).getReader().read();
    expect([value.body, ...value.headers[0]].map((bytes) => [...bytes])).toEqual([[0, 255, 128], [254], []]);
    await expect(a.read(from(3))).rejects.toBeInstanceOf(RangeNotSatisfiableError);
  });

  // The SDK has zstd only from Node 22.15 on, so the Go tests send those frames.
  test.each(["none", "gzip"])("a session with compression %s, followed live", async (compression) => {
    const [a, b] = openTwice(`session-${compression}`, { compression });
    const bodies = numbers(40).map((n) => n.padEnd(50 * n * n, "x"));
    const session = await a.appendSession();
    await (await session.submit(batch([bodies[0]]))).ack();
    const followed = bodiesOf(b, from(0, { limits: { count: bodies.length }, waitSecs: 60 }));
    const tickets = [];
    for (let seq = 1; seq < bodies.length; seq++) {
      tickets.push(await session.submit(batch([bodies[seq]], { matchSeqNum: seq })));
    }
    await session.close();
    const acks = await Promise.all(tickets.map((ticket) => ticket.ack()));
    expect(acks.map((ack) => String(ack.start.seqNum))).toEqual(numbers(40).slice(1));
    expect(await followed).toEqual(bodies);
  });

  // The wait lasts ten times the server's --sse-max-age.
  test("an idle stream is followed for as long as it takes, and a wait ends", async () => {
    const [a, b] = openTwice("idle", { retry: { minBaseDelayMillis: 1, maxBaseDelayMillis: 1 } });
    await a.append(batch(["old"]));
    const follow = async (from) => (await b.readSession({ start: { from } }))[Symbol.asyncIterator]();
    const [fromStart, fromTail] = [await follow({ seqNum: 0 }), await follow({ tailOffset: 0 })];
    expect((await fromStart.next()).value.body).toBe("old");
    const next = Promise.all([fromStart.next(), fromTail.next()]);
    expect(await bodiesOf(a, from(0, { waitSecs: 1 }))).toEqual(["old"]);
    await a.append(batch(["new"]));
    expect((await next).map(({ value }) => value.body)).toEqual(["new", "new"]);
    await Promise.all([fromStart.return(), fromTail.return()]);
  });

  test("a follower of a stream that is deleted and made again skips none of the new one", async () => {
    const [a, b] = openTwice("again");
    await a.append(batch(["1", "2", "3"]));
    const records = (await b.readSession(from(2)))[Symbol.asyncIterator]();
    expect((await records.next()).value.body).toBe("3");
    await connect(BALANCER).basin(basin).streams.delete({ stream: "again" });
    await a.append(batch(["a", "b", "c", "d"]));
    expect(await records.next().then(({ value }) => value.body, (error) => error.status)).toBeOneOf(["a", 404, 409]);
    await records.return();
  });

  test("nothing lands behind a failed batch", async () => {
    const [a, b] = openTwice("failure");
    const session = await a.appendSession();
    const outcomes = await Promise.allSettled(
      [batch(["a"]), batch(["b"], { matchSeqNum: 0 }), batch(["c"])].map(async (input) => (await session.submit(input)).ack()),
    );
    expect(outcomes.map((outcome) => outcome.status)).toEqual(["fulfilled", "rejected", "rejected"]);
    expect(outcomes[1].reason).toBeInstanceOf(SeqNumMismatchError);
    expect(outcomes[1].reason.expectedSeqNum).toBe(1);
    expect(await bodiesOf(b)).toEqual(["a"]);
  });

  test("the producer", async () => {
    const [a, b] = openTwice("producer");
    const producer = new Producer(new BatchTransform({ maxBatchRecords: 100, matchSeqNum: 0 }), await a.appendSession());
    const tickets = [];
    for (const body of numbers(2500)) {
      tickets.push(await producer.submit(AppendRecord.string({ body })));
    }
    await producer.close();
    const acks = await Promise.all(tickets.map((ticket) => ticket.ack()));
    expect(acks.map((ack) => String(ack.seqNum()))).toEqual(numbers(2500));
    expect(await bodiesOf(b)).toEqual(numbers(2500));
  });

  test("a fence ends the old writer's session, and a trim drops its records", async () => {
    const [a, b] = openTwice("fencing");
    await a.append(AppendInput.create([AppendRecord.fence("old")]));
    const session = await a.appendSession();
    const write = async () => (await session.submit(batch(["by old"], { fencingToken: "old" }))).ack();
    await write();
    await b.append(AppendInput.create([AppendRecord.fence("new"), AppendRecord.trim(2)]));
    const refusal = await write().catch((error) => error);
    expect(refusal).toBeInstanceOf(FencingTokenMismatchError);
    expect(refusal.expectedFencingToken).toBe("new");
    await b.append(batch(["by new"], { fencingToken: "new", matchSeqNum: 4 }));
    expect(await bodiesOf(a, { ...from(0, { waitSecs: 0 }), ignoreCommandRecords: true })).toEqual(["by new"]);
  });

  test("a read and an append session resume after their frontend is killed", async () => {
    const [bodies, half] = [numbers(60), 30];
    let route = victims[transport].addr;
    const stream = open(await relay(() => route), "resuming");
    const session = await stream.appendSession();
    const write = async (start, end) => (await session.submit(batch(bodies.slice(start, end), { matchSeqNum: start }))).ack();
    await write(0, half);

    const seen = [];
    for await (const record of await stream.readSession(from(0, { limits: { count: bodies.length }, waitSecs: 60 }))) {
      if (seen.push(record.body) === half) {
        process.kill(victims[transport].pid, "SIGKILL");
        route = BALANCER;
        await open(BALANCER, "resuming").append(batch([bodies[half]]));
        await write(half + 1);
      }
    }
    await session.close();
    expect(seen).toEqual(bodies);
  });
});
