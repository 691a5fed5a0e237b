import { parentPort } from "node:worker_threads";
import { jobs } from "./jobs.js";
import { answer } from "./thread.js";

parentPort?.on("message", (request) => parentPort?.postMessage(answer(jobs, request)));
