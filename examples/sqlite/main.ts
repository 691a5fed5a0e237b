// Calls the published SQLite's raw C interface, with no offset counted and no free written.

import initializeSqlite from "@sqlite.org/sqlite-wasm";
import { attachHeap, cstring, i32, pointer, struct, u32 } from "keyheap";

const SQLITE_OK = 0;
const SQLITE_ROW = 100;
/** Tells SQLite that a bound string stays where it is, so it need not be copied. */
const SQLITE_STATIC = 0;

/** The start of SQLite's struct. A view needs no more than the fields that it reads. */
const Vfs = struct("sqlite3_vfs", {
  iVersion: i32,
  szOsFile: i32,
  mxPathname: i32,
  pNext: pointer(() => Vfs),
  zName: cstring,
});

const { wasm, config } = await initializeSqlite();
const sqlite = wasm.exports;
// This is `wasm.memory`, which SQLite's type declarations leave out.
const heap = attachHeap({ memory: config.memory, malloc: wasm.alloc, free: wasm.dealloc });

function check(status: number): void {
  if (status !== SQLITE_OK) throw new Error(wasm.cstrToJs(sqlite.sqlite3_errstr(status)) ?? "");
}

heap.scope((scope) => {
  const text = (value: string): number => scope.allocString(value).address;
  const own = (address: number, type: string, destroy: (address: number) => void): number =>
    scope.own(heap.track(address, { type, destroy })).value;
  const result = scope.alloc(u32);

  const opened = sqlite.sqlite3_open(text(":memory:"), result.address);
  const database = own(result.value, "sqlite3", sqlite.sqlite3_close_v2);
  check(opened);

  const rows = "CREATE TABLE moons (name, planet); INSERT INTO moons VALUES";
  const moons = "('Io', 'Jupiter'), ('Titan', 'Saturn'), ('Europa', 'Jupiter')";
  check(sqlite.sqlite3_exec(database, text(`${rows} ${moons}`), 0, 0, 0));

  const query = text("SELECT name FROM moons WHERE planet = ? ORDER BY name");
  // The scope ends last first, so the statement is gone before the string that it borrows.
  const planet = text("Jupiter");
  check(sqlite.sqlite3_prepare_v2(database, query, -1, result.address, 0));
  const statement = own(result.value, "sqlite3_stmt", sqlite.sqlite3_finalize);
  check(sqlite.sqlite3_bind_text(statement, 1, planet, -1, SQLITE_STATIC));
  while (sqlite.sqlite3_step(statement) === SQLITE_ROW) {
    console.log(`Moon: ${wasm.cstrToJs(sqlite.sqlite3_column_text(statement, 0))}`);
  }
});

const first = heap.view(Vfs, sqlite.sqlite3_vfs_find(0));
for (let vfs: typeof first | null = first; vfs; vfs = vfs.pNext) {
  console.log(`File system: ${vfs.zName}, paths of up to ${vfs.mxPathname} bytes`);
}
console.log(`Leaks: ${heap.dispose().length}`);
