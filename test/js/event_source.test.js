// Follows streams with a plain EventSource in Chromium. test/e2e/event_source_test.go starts the cluster and sets the variables.
import { expect, onTestFinished, test } from "vitest";

import { launchChromium } from "./console/chromium.js";

const { CHROMIUM, FRONTEND_PIDS, SERVER_URL } = process.env;
const PATIENCE = { timeout: 45_000, interval: 20 };

// A producer, so that an append which meets a killed frontend can be sent again.
class Writer {
  #seq = 0;

  constructor(name, type) {
    Object.assign(this, { url: `${SERVER_URL}/v1/stream/${name}`, type });
  }

  async create() {
    expect((await fetch(this.url, { method: "PUT", headers: { "Content-Type": this.type } })).status).toBe(201);
  }

  async append(body, more = {}) {
    const headers = { "Content-Type": this.type, "Producer-Id": "model", "Producer-Epoch": "0", "Producer-Seq": String(this.#seq++), ...more };
    await expect.poll(async () => (await fetch(this.url, { method: "POST", headers, body })).ok, PATIENCE).toBe(true);
  }
}

// Runs in the page. This is all that an application needs.
function follow(urls) {
  window.seen = urls.map((url) => {
    const source = new EventSource(url);
    const seen = { source, events: [], connections: 0 };
    source.addEventListener("open", () => seen.connections++);
    source.addEventListener("data", (event) => seen.events.push(event.data));
    return seen;
  });
}

test("shows each token once, through the ends of connections and the deaths of frontends", async () => {
  const [text, json] = [new Writer("text", "text/plain"), new Writer("json", "application/json")];
  await Promise.all([text.create(), json.create()]);
  await text.append("before ");
  await json.append('"before"');

  const browser = await launchChromium(CHROMIUM);
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  await page.goto(`${SERVER_URL}/healthz`);
  await page.evaluate(follow, [`${text.url}?offset=-1&live=sse`, `${json.url}?offset=-1&live=sse`, `${json.url}?offset=now&live=sse`]);
  const state = () => page.evaluate(() => window.seen.map(({ source, ...seen }) => ({ ...seen, stopped: source.readyState === EventSource.CLOSED })));
  const connections = async () => Math.min(...(await state()).map((seen) => seen.connections));
  const reconnect = async () => expect.poll(connections, PATIENCE).toBeGreaterThan(await connections());

  const tokens = [];
  const write = async () => {
    for (let i = 0; i < 4; i++) {
      const token = `你好${tokens.length}😀\n`;
      const bytes = new TextEncoder().encode(token);
      const cut = 1 + (tokens.push(token) % (bytes.length - 1));
      await text.append(bytes.slice(0, cut));
      await Promise.all([text.append(bytes.slice(cut)), json.append(JSON.stringify(token))]);
    }
  };
  await expect.poll(connections, PATIENCE).toBeGreaterThan(1);
  await write();
  await reconnect();
  // Both die at once, so the balancer has none to offer until they are replaced.
  FRONTEND_PIDS.split(",").forEach((pid) => process.kill(Number(pid), "SIGKILL"));
  await write();
  await reconnect();
  await write();
  await Promise.all([text.append("", { "Stream-Closed": "true" }), json.append("", { "Stream-Closed": "true" })]);

  await expect.poll(async () => (await state()).every((seen) => seen.stopped), PATIENCE).toBe(true);
  const [fromText, fromJSON, fromNow] = (await state()).map((seen) => seen.events);
  expect(fromText.join("")).toBe(`before ${tokens.join("")}`);
  expect(fromJSON.flatMap((data) => JSON.parse(data))).toEqual(["before", ...tokens]);
  expect(fromNow.flatMap((data) => JSON.parse(data))).toEqual(tokens);
});
