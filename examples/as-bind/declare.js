import { writeFileSync } from "node:fs";
import { toAssemblyScript } from "keyheap/declare";
import { Label } from "./types.js";

writeFileSync("assembly/types.generated.ts", toAssemblyScript([Label]));
