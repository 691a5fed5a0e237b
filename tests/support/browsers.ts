import { findTool } from "./tools.js";

export const BROWSER_NAMES = ["chromium", "firefox"] as const;

export interface InstalledBrowser {
  name: (typeof BROWSER_NAMES)[number];
  launchOptions: { executablePath: string; channel?: string };
}

/**
 * The browsers on PATH. Playwright drives a stock Firefox through its WebDriver BiDi channel. It is
 * held at 1.64, since later versions send a command that Firefox ESR 153 does not have.
 */
export function findBrowsers(): InstalledBrowser[] {
  return BROWSER_NAMES.flatMap((name) => {
    const executablePath = findTool(name);
    const channel = name === "firefox" ? "moz-firefox" : undefined;
    return executablePath ? [{ name, launchOptions: { executablePath, channel } }] : [];
  });
}
