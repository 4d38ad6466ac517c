// Headless Chromium, and the lesson's page as a student handles it.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

/** Only something that hangs takes this long. */
const PATIENCE = 120_000;

export function launch() {
  const candidates = process.env.PATH.split(delimiter).map((folder) => join(folder, "chromium"));
  const executablePath = candidates.find(existsSync);
  assert.ok(executablePath, "there is no chromium in the path: tests/run installs it");
  return chromium.launch({ executablePath, args: ["--disable-gpu"], timeout: PATIENCE });
}

export class Student {
  /** Runs `work` on a fresh page, which must raise no error and fetch nothing from elsewhere. */
  static async visit(browser, url, options, work) {
    const viewport = { width: 1280, height: 720 };
    const context = await browser.newContext({ viewport, reducedMotion: "reduce", ...options });
    context.setDefaultTimeout(PATIENCE);
    const [page, faults] = [await context.newPage(), []];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (line) => line.text().includes("Content Security") && faults.push(line.text()));
    page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
    try {
      await page.goto(url);
      await work(new Student(page), page);
      assert.deepEqual(faults, []);
    } finally {
      await context.close();
    }
  }

  constructor(page) {
    this.page = page;
  }

  /** Waits for the answer to what was just done. */
  settle() {
    return this.page.locator("#stage:not([aria-busy])").waitFor();
  }

  async click(target) {
    await target.click();
    await this.settle();
  }

  press(name) {
    return this.click(this.page.getByRole("button", { name, exact: true }));
  }

  async keys(...keys) {
    for (const key of keys) {
      await this.page.keyboard.press(key);
      await this.settle();
    }
  }

  async choose(choices) {
    for (const [id, value] of Object.entries(choices)) {
      await this.page.selectOption(`#${id}`, value);
      await this.settle();
    }
  }

  cell(name) {
    return this.page.locator(`.cell[aria-label^="${name} "]`);
  }

  /** A block's name, value and state, in the words that a screen reader gets. */
  describe(name) {
    return this.cell(name).getAttribute("aria-label");
  }

  async use(tool, name) {
    await this.page.getByRole("radio", { name: tool }).check();
    await this.click(this.cell(name));
  }

  text(id) {
    return this.page.locator(`#${id}`).innerText();
  }

  /** The values on the arrows in one direction, from left to right. */
  arrows(direction) {
    return this.page.locator(`.flow.${direction} text`).allTextContents();
  }

  /** Presses Next until a step's text matches, and returns the steps on the way. */
  async stepUntil(pattern) {
    const told = [await this.text("step")];
    while (!pattern.test(told.at(-1))) {
      const [at, last] = (await this.text("count")).split(" of ");
      assert.notEqual(at, last, `no step matches ${pattern}:\n${told.join("\n")}`);
      await this.page.locator("#next").click();
      told.push(await this.text("step"));
    }
    return told;
  }

  screenshot(name, options = {}) {
    return this.page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), ...options });
  }
}
