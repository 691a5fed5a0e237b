import initializeSqlite from "@sqlite.org/sqlite-wasm";
import { describe, expect } from "vitest";
import { testAttaching } from "./attached.js";

describe("attached to the published SQLite", () =>
  testAttaching(async () => {
    const { wasm, config, oo1 } = await initializeSqlite();
    const database = new oo1.DB(":memory:");
    database.exec("CREATE TABLE notes (id INTEGER PRIMARY KEY, body TEXT)");
    return {
      memory: config.memory,
      malloc: wasm.alloc,
      free: wasm.dealloc,
      allocate: wasm.alloc,
      release: wasm.dealloc,
      work() {
        database.exec("INSERT INTO notes (body) VALUES (printf('%.*c', 9000, 'x'))");
        const damaged = "SELECT count(*) FROM notes WHERE body != printf('%.*c', 9000, 'x')";
        expect(database.selectValue(damaged)).toBe(0);
        expect(database.selectValue("PRAGMA integrity_check")).toBe("ok");
      },
    };
  }));
