// Runs the libraries that are built on Durable Streams. test/e2e/durable_clients_test.go starts the servers and sets the variables.
import { DurableStream, stream } from "@durable-streams/client";
import { createStateSchema } from "@durable-streams/state";
import { createStreamDB } from "@durable-streams/state/db";
import { YjsProvider } from "@durable-streams/y-durable-streams";
import { YjsServer } from "@durable-streams/y-durable-streams/server";
import { expect, onTestFinished, test } from "vitest";
import { Doc } from "yjs";

const { SERVER_URL } = process.env;
const PATIENCE = { timeout: 45_000, interval: 20 };
const json = { contentType: "application/json" };

test("the client gets a whole history in one request", async () => {
  const url = `${SERVER_URL}/v1/stream/history`;
  const messages = Array.from({ length: 1500 }, (_, n) => ({ n, text: "x".repeat(2000) }));
  const created = await fetch(url, { method: "PUT", headers: { "Content-Type": "application/json" }, body: JSON.stringify(messages) });
  expect(created.status).toBe(201);

  const response = await stream({ url, live: false });
  expect(await response.json()).toEqual(messages);
  expect(response.upToDate).toBe(true);
});

test.for(["sse", "long-poll"])("the client joins a text in the middle of a character, over %s", async (live) => {
  const [url, text] = [`${SERVER_URL}/v1/stream/tokens-${live}`, Buffer.from("你好，世界")];
  const send = (method, body) => fetch(url, { method, headers: { "Content-Type": "text/plain" }, body });
  await send("PUT", text.subarray(0, 4));
  const response = await stream({ url, live });
  onTestFinished(() => response.cancel());
  const chunks = [];
  response.subscribeBytes(({ data }) => void chunks.push(data));
  await send("POST", text.subarray(4));
  await expect.poll(() => Buffer.concat(chunks).toString(), PATIENCE).toBe(text.toString());
});

test.for(["sse", "long-poll"])("Yjs loses no edit through compactions, over %s", async (liveMode) => {
  const server = new YjsServer({ port: 0, host: "127.0.0.1", dsServerUrl: SERVER_URL, compactionThreshold: 300 });
  const baseUrl = `${await server.start()}/v1/yjs/notes`;
  const providers = [];
  onTestFinished(async () => {
    await Promise.all(providers.map((provider) => provider.disconnect()));
    await server.stop();
  });
  const join = async () => {
    const provider = new YjsProvider({ doc: new Doc(), baseUrl, docId: liveMode, liveMode });
    providers.push(provider);
    await expect.poll(() => provider.synced, PATIENCE).toBe(true);
    return { provider, text: provider.doc.getText("text") };
  };
  const snapshot = async () => (await fetch(`${baseUrl}/docs/${liveMode}?offset=snapshot`, { redirect: "manual" })).headers.get("Location");

  const [author, follower] = [await join(), await join()];
  const type = async (words) => {
    author.text.insert(author.text.length, words);
    await author.provider.flush();
  };
  for (let round = 0; round < 3; round++) {
    const before = await snapshot();
    await type(`${round} `.repeat(200));
    await expect.poll(snapshot, PATIENCE).not.toBe(before);
    // One reader starts with the snapshot at the tail, and one with an edit just after it.
    const atTail = await join();
    await type("one more ");
    for (const reader of [follower, atTail, await join()]) {
      await expect.poll(() => reader.text.toString(), PATIENCE).toBe(author.text.toString());
    }
  }
});

test.for(["sse", "long-poll"])("a state database loads its history and follows changes, over %s", async (live) => {
  const url = `${SERVER_URL}/v1/stream/state-${live}`;
  const anything = { "~standard": { version: 1, vendor: "test", validate: (value) => ({ value }) } };
  const state = createStateSchema({ users: { schema: anything, type: "user", primaryKey: "id" } });
  const log = await DurableStream.create({ url, ...json });
  const append = (event) => log.append(JSON.stringify(event));
  await Promise.all(Array.from({ length: 600 }, (_, n) => append(state.users.insert({ value: { id: `u${n}`, note: "x".repeat(2000) } }))));

  const db = createStreamDB({ streamOptions: { url, ...json }, live, state });
  onTestFinished(() => db.close());
  await db.preload();
  const { users } = db.collections;
  expect(users.size).toBe(600);

  await append(state.users.update({ value: { id: "u1", note: "你好" } }));
  await append(state.users.delete({ key: "u2" }));
  await expect.poll(() => [users.size, users.get("u1").note], PATIENCE).toEqual([599, "你好"]);
});
