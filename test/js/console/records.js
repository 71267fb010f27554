// Following, browsing and publishing records. The servers end each SSE response after a second.
import { descending, MARKUP, test } from "./visit.js";

test("follows without a gap through reconnects, an outage and a pause", async ({ visit }) => {
  const { page, namespace } = visit;
  const shows = (newest) => visit.texts(".preview").toEqual(descending(newest, 0).map((n) => `{"n":${n}}`));
  await namespace.create("numbers");
  await namespace.publishNumbers("numbers", 0, 3);
  await visit.open("streams/numbers");
  await shows(2);
  await page.waitForRequest(/records\?seq_num=3$/);
  await namespace.publishNumbers("numbers", 3, 5);
  await shows(4);

  visit.expectedFailures.push("ERR_FAILED");
  await page.route(/\/records\?/, (route) => route.abort());
  await visit.texts(".state").toEqual(["Reconnecting"]);
  await namespace.publishNumbers("numbers", 5, 70);
  await page.unrouteAll();
  await shows(69);

  await visit.button("Pause").click();
  await namespace.publishNumbers("numbers", 70, 75);
  await visit.texts(".facts div").toContain("Records75");
  await shows(69);
  await visit.button("Resume").click();
  await shows(74);

  visit.expectedFailures.push("404");
  await namespace.send("DELETE", "/v2/streams/numbers");
  await visit.texts(".state").toEqual(["Stopped"]);
});

test("keeps only the newest rows of a burst, and browses the rest", async ({ visit, expect }) => {
  const { page, namespace } = visit;
  await namespace.create("burst");
  await namespace.publishNumbers("burst", 0, 60);
  await visit.open("streams/burst");
  await visit.texts(".position").toEqual(descending(59, 10));
  await namespace.publishNumbers("burst", 60, 1060);
  await visit.texts(".position").toEqual(descending(1059, 860));
  await visit.button("Older").click();
  await visit.texts(".position").toEqual(descending(859, 810));
  await visit.field("Go to sequence number").fill("7");
  await page.keyboard.press("Enter");
  await visit.texts(".position").toEqual(descending(56, 7));
  await visit.button("Newer").click();
  await page.reload();
  await visit.texts(".position").toEqual(descending(106, 57));
  await visit.button("Go live").click();
  await visit.texts(".position").toEqual(descending(1059, 1010));
  expect(page.url()).toMatch(/burst$/);

  await visit.button("Pause").click();
  await namespace.publishNumbers("burst", 1060, 2060);
  await Promise.all([page.waitForRequest(/records\?seq_num=1860$/), visit.button("Resume").click()]);
  await visit.texts(".position").toEqual(descending(2059, 1860));

  await visit.button("Pause").click();
  await namespace.publishNumbers("burst", 2060, 2065);
  const trimPoint = Buffer.alloc(8);
  trimPoint.writeBigUInt64BE(2063n);
  await namespace.send("POST", "/streams/burst/records", { records: [{ headers: [["", btoa("trim")]], body: trimPoint.toString("base64") }] });
  await visit.button("Resume").click();
  await visit.texts(".gap").toEqual(["3 records not shown"]);
  await visit.texts(".type").toContain("trim command");
});

test("waits out a rate limit without asking again", async ({ visit, expect }) => {
  const { page, namespace } = visit;
  await namespace.create("scarce");
  await namespace.publishNumbers("scarce", 0, 1);
  await namespace.send("PUT", "/v2/limits/streams/scarce", { consume: { requests_per_minute: 1 } });
  let refusals = 0;
  page.on("response", (response) => (refusals += Number(response.status() === 429)));
  visit.expectedFailures.push("429");
  await visit.open("streams/scarce", (await namespace.issue(["consume"])).key);
  // The limit may reach a frontend after the first request, and only a response that brings a record ends.
  let records = 1;
  const stateAfterOneMore = async () => {
    await namespace.publishNumbers("scarce", records, ++records);
    return page.locator(".state").allTextContents();
  };
  await visit.eventually(stateAfterOneMore).toEqual(["Rate limited"]);
  await stateAfterOneMore();
  await visit.texts(".facts div").toContain(`Records${records}`);
  expect(refusals).toBe(1);
});

test("shows text, binary and huge records, and appends to a stream that is not JSON", async ({ visit, expect }) => {
  const { page, namespace } = visit;
  await namespace.send("PUT", "/v1/stream/pages", MARKUP, "text/html");
  await namespace.send("POST", "/v1/stream/pages", Uint8Array.of(0, 0xff, 0x10), "text/html");
  await namespace.send("POST", "/v1/stream/pages", "€".repeat(300_000), "text/html");
  await visit.open("streams/pages");
  await visit.button("Publish test event").click();
  await visit.field("Data").fill("naïve");
  await visit.button("Publish").click();
  await visit.texts(".preview").toEqual(["naïve", "€".repeat(240), "hex00 ff 10", MARKUP]);
  await page.locator("summary").nth(1).press("Enter");
  await visit.sees("900 kB; only the start is shown");
  expect(await page.locator("pre").textContent()).toBe("€".repeat(10_666));
  await visit.texts(".state").toEqual(["Paused"]);
});

test("publishes an event once, with its numbers intact, though the answer is lost", async ({ visit, expect }) => {
  const { page, namespace } = visit;
  const data = '{"id":12345678901234567890123,"price":1.10}';
  await namespace.create("orders", { partitions: 1 });
  await visit.open("streams/orders");
  await visit.button("Publish test event").click();
  await visit.field("Data").fill("{nope");
  await visit.button("Publish").click();
  await visit.alert("The data is not JSON");

  visit.expectedFailures.push("400", "ERR_FAILED");
  await visit.field("Data").fill(data);
  await visit.field("Type").fill("Bad Type");
  await visit.button("Publish").click();
  await visit.alert("events[0].type");

  await page.route(/\/events$/, (route) => route.fetch().then(() => route.abort()), { times: 1 });
  await visit.field("Type").fill("order.placed");
  await visit.field("Key (optional)").fill("customer-1");
  await visit.button("Publish").click();
  await visit.alert("The server cannot be reached");
  await visit.button("Publish").click();
  await visit.sees("Published as #0, in partition 0.");
  expect(await namespace.send("GET", "/v1/stream/orders")).toBe(`[${data}]`);
  await visit.texts("summary > :not(.time)").toEqual(["0", "order.placed", "customer-1", data]);
  await page.locator("summary").click();
  await visit.texts("pre").toEqual(['{\n  "id": 12345678901234567890123,\n  "price": 1.10\n}']);
});
