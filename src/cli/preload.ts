// Node runs this before the program's own script: in each process of `keyheap run`, and in each
// worker that is started under a watcher.

import { getEnvironmentData, isMainThread, setEnvironmentData } from "node:worker_threads";
import { LINKS, type Link } from "../library/workers/link.js";
import { WatchedProcess } from "./program/process.js";
import { serveParent } from "./program/worker.js";
import { SETTINGS } from "./protocol.js";

/** Both the ESM and the CommonJS build of this file may be loaded. */
const IS_LOADED = Symbol.for("keyheap.preload");

if (!(IS_LOADED in process)) {
  Object.defineProperty(process, IS_LOADED, { value: true });
  const settings = process.env[SETTINGS];
  if (isMainThread && settings) new WatchedProcess(JSON.parse(settings));
  const links = (getEnvironmentData(LINKS) ?? []) as Link[];
  // This worker's own workers must not inherit them.
  setEnvironmentData(LINKS, undefined as never);
  for (const link of links) serveParent(link);
}
