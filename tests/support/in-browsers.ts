import { type Browser, chromium, firefox } from "playwright";
import { afterAll, beforeAll, describe } from "vitest";
import { BROWSER_NAMES, findBrowsers } from "./browsers.js";

/** Defines tests once for each browser. They share one process, and are skipped if it is missing. */
export function inEveryBrowser(define: (browser: () => Browser, name: string) => void): void {
  for (const name of BROWSER_NAMES) {
    const installed = findBrowsers().find((browser) => browser.name === name);
    describe.skipIf(!installed)(`in ${name}`, () => {
      let browser: Browser;
      beforeAll(async () => {
        browser = await { chromium, firefox }[name].launch(installed.launchOptions);
      });
      afterAll(() => browser?.close());
      define(() => browser, name);
    });
  }
}
