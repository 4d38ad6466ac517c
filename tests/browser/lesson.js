// Clicks through the lesson. `tests/system/lesson.rs` serves it, and runs this.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { pathToFileURL } from "node:url";
import { launch, Student } from "./rig.js";

const browser = await launch();
after(() => browser.close());

function served(name, work, options = {}) {
  test(name, () => Student.visit(browser, process.env.LESSON_URL, options, work));
}

const xor = (values) => values.reduce((sum, bits) => sum ^ parseInt(bits, 2), 0);

served("a click writes a block, and its steps go both ways", async (student, page) => {
  await student.use("write", "D6");
  await student.keys("ArrowRight");
  assert.match(await student.text("step"), /^Plan/);
  const offers = await page.locator("#offers td").allTextContents();
  assert.deepEqual(offers.slice(0, 3), ["not all data is new", "✓ 2 reads, 2 writes", "3 reads, 2 writes"]);
  assert.match(offers[3], /^read-modify-write wins: it takes 2 reads where/);
  await student.stepUntil(/^Read/);
  const [read, picture] = [await student.arrows("read"), await page.innerHTML("#stage")];
  assert.equal(read.length, 2);
  await student.stepUntil(/^XOR/);
  await student.screenshot("sum");
  await student.press("◀ Back");
  assert.equal(await page.innerHTML("#stage"), picture);
  await student.stepUntil(/^Write. D6/);
  await student.screenshot("write", { fullPage: true });
  const data = await student.arrows("write");
  assert.match(await student.describe("P1"), /stale$/);
  await student.stepUntil(/^Write. P1/);
  assert.deepEqual((await student.arrows("write")).map((it) => xor([it])), [xor([...read, ...data])]);
});

served("a drag writes a range, and each stripe gets its own method", async (student, page) => {
  await student.cell("D1").dragTo(student.cell("D8"));
  await student.settle();
  await student.stepUntil(/^Plan/);
  const winners = (await page.locator(".why").allTextContents()).map((it) => it.split(" ")[0]);
  assert.deepEqual(winners, ["reconstruct-write", "full-stripe", "read-modify-write"]);
  await student.stepUntil(/^Read/);
  await student.screenshot("range");
  await student.use("write", "P0");
  assert.match(await student.text("error"), /cannot write parity/);
});

served("the menus choose the array, and refuse one that cannot be", async (student, page) => {
  await student.choose({ members: "3", level: "6" });
  assert.match(await student.text("error"), /at least 4/);
  await student.choose({ members: "8", unit: "8192", layout: "parity-first" });
  assert.equal(await student.text("error"), "");
  assert.match(await student.text("step"), /RAID6 on 8 members, 8 KiB unit, parity-first/);
  assert.equal(await student.cell("Q3.1").getAttribute("data-slot"), "1");
  await student.use("write", "D2.1");
  await student.stepUntil(/^XOR/);
  await student.screenshot("wide");
  await student.choose({ level: "4" });
  assert.equal(await page.locator('.cell.p[data-slot="7"]').count(), 8);
});

served("a failed disk is read, written and rebuilt", async (student) => {
  const before = (await student.describe("D1")).split(" ")[1];
  await student.press("disk 1");
  await student.use("read", "D1");
  await student.stepUntil(/^Read/);
  assert.equal(xor(await student.arrows("read")), xor([before]));
  await student.stepUntil(new RegExp(`gets D1 = ${before}`));
  await student.use("write", "D1");
  const [, written] = (await student.text("step")).match(/D1\* = (\d+)/);
  assert.notEqual(written, before);
  await student.press("Rebuild");
  await student.stepUntil(/^Write/);
  await student.screenshot("rebuild");
  await student.press("End");
  assert.equal(await student.describe("D1"), `D1 ${written}`);
});

served("a cut spoils a bystander, which survives with the log on", async (student) => {
  const before = (await student.describe("D3")).split(" ")[1];
  await student.use("write", "D1");
  await student.stepUntil(/^Write. D1/);
  await student.press("Cut the power here");
  await student.screenshot("cut");
  await student.press("disk 3");
  await student.press("Power on");
  await student.stepUntil(/D3 is garbage/);
  assert.match(await student.cell("D3").textContent(), /wrong/);
  await student.screenshot("write-hole");
  await student.choose({ mode: "log" });
  assert.match(await student.text("step"), /Every block reads as it should/);
  assert.equal(await student.describe("D3"), `D3 (${before}) lost`);
  await student.screenshot("no-write-hole");
});

served("a rotten block heals when it is read, or scrubbed", async (student) => {
  await student.choose({ mode: "log" });
  const before = [await student.describe("D5"), await student.describe("P2")];
  await student.use("rot", "D5");
  await student.use("rot", "P2");
  assert.match(await student.cell("D5").textContent(), /rotten/);
  await student.use("read", "D5");
  assert.match((await student.stepUntil(/^Heal/)).join(), /D5 fails its checksum/);
  await student.screenshot("heal");
  await student.press("Scrub");
  await student.stepUntil(/1 block repaired/);
  assert.deepEqual([await student.describe("D5"), await student.describe("P2")], before);
});

served("the cache fills to its marks, and gathers whole stripes", async (student) => {
  await student.choose({ mode: "cache" });
  await student.press("Burst of writes");
  const told = await student.stepUntil(/at the high-water mark/);
  await student.screenshot("cache");
  told.push(...(await student.stepUntil(/^In all/)));
  assert.match(told.join(), /up to the low-water mark.*Destage.*full-stripe/s);
  await student.press("Drain");
  await student.press("End");
  assert.match(await student.text("stage"), /cache: 0 dirty/);
});

served("the keyboard alone writes a range, fails a disk and steps", async (student, page) => {
  await student.keys("Tab", "Tab", "Shift+ArrowRight", "Shift+ArrowRight");
  assert.equal(await page.locator(".marked").count(), 3);
  await student.screenshot("keyboard");
  await student.keys("Enter");
  assert.match(await student.text("step"), /write D0\* = \d+, D1\* = \d+ and D2\*/);
  await student.keys("PageDown");
  assert.match(await student.text("step"), /^Plan.*reconstruct-write/);
  await student.keys("ArrowUp", "Enter");
  assert.match(await student.text("step"), /Disk 2 fails/);
  await student.keys("Tab", "ArrowLeft");
  assert.match(await student.text("step"), /^Reply/);
});

served("a presenter's remote steps while a menu has the focus", async (student, page) => {
  await page.focus("#chapter");
  await student.keys("ArrowDown", "PageDown", "PageDown", "PageUp");
  assert.equal(await page.inputValue("#chapter"), "2. Wider writes");
  assert.match(await student.text("count"), /^2 of/);
});

served("Play steps by itself", async (student, page) => {
  await student.press("Play");
  await page.locator("#costs").waitFor();
  assert.ok(parseInt(await student.text("count")) >= 3);
});

/** The least contrast, as WCAG counts it, between a block's text and its box. */
function leastContrast() {
  const light = (element) => {
    const parts = getComputedStyle(element).fill.match(/\d+/g).map((it) => it / 255);
    const [red, green, blue] = parts.map((it) => (it <= 0.04045 ? it / 12.92 : ((it + 0.055) / 1.055) ** 2.4));
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05;
  };
  const ratios = [...document.querySelectorAll(".cell text, .head text")].map(
    (text) => light(text) / light(text.parentElement.querySelector(".box")),
  );
  return Math.min(...ratios.map((ratio) => Math.max(ratio, 1 / ratio)));
}

const SCREENS = {
  phone: { viewport: { width: 375, height: 667 }, hasTouch: true, isMobile: true },
  projector: { viewport: { width: 1024, height: 768 } },
  hall: { viewport: { width: 1920, height: 1080 } },
};
for (const [screen, options] of Object.entries(SCREENS)) {
  for (const colorScheme of ["light", "dark"]) {
    const check = async (student, page) => {
      await student.choose({ chapter: "4. The write hole" });
      await student.press("End");
      await student.cell("D3")[options.hasTouch ? "tap" : "click"]();
      await student.settle();
      await student.stepUntil(/^XOR/);
      await student.screenshot(`${screen}-${colorScheme}`);
      const { width, height } = options.viewport;
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width);
      for (const selector of ["#stage svg", "#step", "#next"]) {
        const box = await page.locator(selector).boundingBox();
        assert.ok(box.x + box.width <= width && box.y + box.height <= height, `${selector} is cut off`);
      }
      const paper = await page.evaluate(() => getComputedStyle(document.body).backgroundColor);
      assert.equal(paper.match(/\d+/)[0] < 128, colorScheme === "dark");
      const contrast = await page.evaluate(leastContrast);
      assert.ok(contrast >= 4.5 && contrast <= 21, `a contrast of ${contrast}`);
    };
    served(`it fits a ${screen}, in ${colorScheme}`, check, { ...options, colorScheme });
  }
}

const stepsClear = async (student, page) => {
  await student.choose({ chapter: "8. The cache" });
  await student.stepUntil(/^Write/);
  await student.screenshot("phone-cache");
  const [picture, stepper] = [await page.locator("#stage").boundingBox(), await page.locator("#stepper").boundingBox()];
  assert.ok(picture.y >= 0 && picture.y + picture.height <= stepper.y + 1, JSON.stringify([picture, stepper]));
};
served("on a phone, a step brings the whole picture into sight", stepsClear, SCREENS.phone);

test("the saved file has every chapter, with no network", () => {
  const url = pathToFileURL(process.env.LESSON_FILE).href;
  return Student.visit(browser, url, { offline: true }, async (student, page) => {
    assert.equal(await page.locator("#actions").isVisible(), false);
    const [chapters, endings] = [await page.locator("#chapter option").allTextContents(), []];
    for (const [index, title] of chapters.entries()) {
      if (index > 0) await student.press("Next chapter ▶");
      assert.equal(await page.inputValue("#chapter"), title);
      await student.press("End");
      endings.push(await student.text("step"));
    }
    await student.screenshot("offline");
    assert.equal(await page.getAttribute("#next", "aria-disabled"), "true");
    assert.match(endings[3], /D3 is garbage/);
    assert.match(endings[4], /Every block reads as it should/);
  });
});
