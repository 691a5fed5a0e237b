// Chooses the URL that a worker is really started from.

import { agentScript, bootstrapScript, markUrl } from "./bootstrap.js";
import type { AgentConfig } from "./protocol.js";

export interface WorkerLaunch {
  url: string;
  /** The blob URLs that were made for it, which must last as long as the worker. */
  blobUrls: string[];
}

export class Launcher {
  readonly #config: AgentConfig;
  readonly #source: string;
  /** An application may revoke a worker's URL at once, which is before a bootstrap has loaded it. */
  readonly #blobs = new Map<string, Blob>();

  constructor(config: AgentConfig, source: string) {
    this.#config = config;
    this.#source = source;
    const { createObjectURL, revokeObjectURL } = URL;
    URL.createObjectURL = (object) => {
      const url = createObjectURL.call(URL, object);
      if (object instanceof Blob) this.#blobs.set(url, object);
      return url;
    };
    URL.revokeObjectURL = (url) => {
      this.#blobs.delete(url);
      revokeObjectURL.call(URL, url);
    };
  }

  /** Returns undefined if no bootstrap could load the script, or the browser would refuse that. */
  plan(script: URL, type: WorkerType, label: string): WorkerLaunch | undefined {
    const [address] = script.href.split("#");
    const isHttp = /^https?:$/.test(script.protocol) && script.origin === location.origin;
    // A page's policy may forbid blob URLs, so the host's help is preferred. But Chromium does not
    // show it the request for a nested worker, and a service worker comes before it.
    if (isHttp && this.#config.hostStartsWorkers && !hasServiceWorker()) {
      return { url: markUrl(address, type, label) + script.hash, blobUrls: [] };
    }
    const blob = this.#blobs.get(address);
    if (!isHttp && !blob && !/^data:\w+\/javascript[;,]/.test(address)) return undefined;

    const blobUrls: string[] = [];
    const toUrl = (part: BlobPart): string => {
      blobUrls.push(URL.createObjectURL(new Blob([part], { type: "text/javascript" })));
      return blobUrls.at(-1) as string;
    };
    const worker = { label, url: isHttp ? script.href : undefined };
    const agent = toUrl(agentScript(this.#source, { options: this.#config.options, worker }));
    return { url: toUrl(bootstrapScript(type, agent, blob ? toUrl(blob) : address)), blobUrls };
  }
}

function hasServiceWorker(): boolean {
  try {
    return !!navigator.serviceWorker?.controller;
  } catch {
    // A sandboxed frame may not ask.
    return false;
  }
}
