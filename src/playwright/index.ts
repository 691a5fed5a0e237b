export type { PageWatcher } from "../browser/page-watcher.js";
export { type WatchedPage, type WatchPageOptions, watchPage } from "./watch-page.js";
