// Uses the page as two people would. The arguments are three nodes' sign-in addresses.

const assert = require("node:assert/strict");
const { chromium } = require("playwright-core");

const NOTE = `<img src=x onerror="document.title='ran'"><b>leg</b> & "arm"`;
const addresses = process.argv.slice(2).map((address) => new URL(address));
const faults = [];

async function open(browser, address, viewport) {
  const page = await (await browser.newContext({ viewport })).newPage();
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on(
    "console",
    (message) => message.text().includes("Content Security Policy") && faults.push(message.text()),
  );
  page.on(
    "request",
    (request) => new URL(request.url()).origin === address.origin || faults.push(request.url()),
  );
  page.on(
    "response",
    (reply) => reply.url().includes("/assets/") && !reply.ok() && faults.push(reply.url()),
  );
  await page.goto(address.href);
  return page;
}

async function cut(cuts) {
  for (const [index, { origin, hash }] of addresses.entries()) {
    const headers = { Authorization: `Bearer ${hash.replace("#token=", "")}` };
    const body = JSON.stringify({ cut: cuts[index] ?? [] });
    assert.ok((await fetch(`${origin}/v1/drill`, { method: "PUT", headers, body })).ok);
  }
}

const press = (page, name) => page.getByRole("button", { name, exact: true }).click();
const sees = (page, text) => page.getByText(text).first().waitFor();
const survivor = (page, note) => page.locator("#list .survivor", { hasText: note });

async function report(page, triage, position, note) {
  await press(page, "Report survivor");
  await page.getByLabel(triage).check();
  await page.getByLabel("Position").fill(position);
  await page.getByLabel("Note", { exact: true }).fill(note);
  await press(page, "Save report");
}

async function reportsSpread(desk, phone) {
  await report(desk, "Delayed", "18SUJ2347806483", NOTE);
  assert.equal(await survivor(phone, "leg").locator(".note").textContent(), NOTE);
  assert.equal(await phone.locator("#list img, .note b").count(), 0);
  await phone.locator("#map .symbol.delayed").waitFor();
  assert.ok(!desk.url().includes("token"));

  await report(phone, "Minor", "somewhere", "cellar");
  await phone.locator("form .danger").waitFor();
  await phone.locator("#map").click({ position: { x: 120, y: 60 } });
  await press(phone, "Save report");
  await survivor(desk, "cellar").waitFor();
}

async function aCutIsSaidAndHealed(desk, phone) {
  await cut([["n2", "n3"], ["n1"], ["n1"]]);
  await sees(desk, "This node is cut off.");
  await sees(phone, "No contact with n1.");
  await report(desk, "Immediate", "38.8899, -77.0349", "stairwell");
  await sees(desk, "1 report has not left this node.");
  await press(desk, "See which");
  await sees(desk, "The search hides 2 of 3.");
  await survivor(desk, "stairwell").getByText("Not sent yet").waitFor();
  await press(desk, "Clear it");
  await survivor(phone, "leg").click();
  await phone.getByLabel("Immediate").check();
  await press(phone, "Save changes");
  await survivor(phone, "leg").getByText("Immediate").waitFor();
  assert.equal(await survivor(phone, "stairwell").count(), 0);

  await cut([]);
  await survivor(phone, "stairwell").waitFor();
  await survivor(desk, "leg").getByText("Immediate").waitFor();
  await desk
    .getByText(/cut off|Not sent yet/i)
    .first()
    .waitFor({ state: "detached" });
  await survivor(desk, "leg").click();
  await sees(desk, "2 assessments");
  await press(desk, "Close");
}

async function zonesClaimsAndDuplicatesWork(desk, phone) {
  await press(desk, "Zones");
  await press(desk, "Draw a zone");
  for (const [x, y] of [
    [150, 100],
    [500, 100],
    [500, 400],
  ])
    await desk.locator("#map").click({ position: { x, y } });
  await desk.getByLabel("Name").fill(NOTE);
  await desk.getByLabel("n3").check();
  await press(desk, "Save zone");
  await phone
    .locator(".zone-label", { hasText: `${NOTE}assigned: n3` })
    .waitFor({ state: "attached" });

  await press(phone, "Claims");
  await press(phone, "Claim a resource");
  await phone.getByLabel("Resource").fill("crane");
  await phone.getByLabel("For whom").fill("team-b");
  await press(phone, "Claim");
  await press(desk, "Claims");
  await desk.locator(".claim", { hasText: "held by team-b" }).getByText("Final").waitFor();

  await report(phone, "Immediate", "38.8899, -77.0349", "again");
  await desk.locator(".pin[data-pile='+1']").waitFor();
  await desk.locator("#tabs").getByText("Review").click();
  await desk
    .locator(".pair", { hasText: "again" })
    .filter({ hasText: "stairwell" })
    .getByText("One person")
    .click();
  await press(phone, "Survivors");
  await sees(phone, "2 reports");
}

async function aTypedTokenSignsInAndTheMapFileShows(page) {
  await page.getByLabel("Token").fill("wrong");
  await press(page, "Sign in");
  await sees(page, "not this node's");
  await page.getByLabel("Token").fill(addresses[2].hash.replace("#token=", ""));
  await press(page, "Sign in");
  await survivor(page, "cellar").waitFor();
  const tile = page.locator("canvas.leaflet-tile-loaded").first();
  const colour = await tile.evaluate((canvas) => [
    ...canvas.getContext("2d").getImageData(9, 9, 1, 1).data,
  ]);
  assert.deepEqual(colour, [0xbc, 0xd7, 0xe6, 0xff]);
}

(async () => {
  // Chromium's sandbox does not start as root.
  const browser = await chromium.launch({
    executablePath: "/usr/bin/chromium",
    chromiumSandbox: false,
  });
  try {
    const desk = await open(browser, addresses[0], { width: 1280, height: 800 });
    const phone = await open(browser, addresses[1], { width: 390, height: 844 });
    for (const part of [reportsSpread, aCutIsSaidAndHealed, zonesClaimsAndDuplicatesWork])
      await part(desk, phone);
    await aTypedTokenSignsInAndTheMapFileShows(await open(browser, new URL(addresses[2].origin)));
    assert.ok(await phone.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
    assert.deepEqual(
      [await desk.title(), await phone.title(), faults],
      ["Muster n1", "Muster n2", []],
    );
  } finally {
    await browser.close();
  }
})();
