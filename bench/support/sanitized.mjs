// One measurement of the sanitizer, in a fresh process: node sanitized.mjs BUILD JOB. Prints JSON.

import { deepStrictEqual } from "node:assert";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { delimiter, resolve } from "node:path";
import { pathToFileURL } from "node:url";

const [build, name] = process.argv.slice(2);
const { watch } = await import(pathToFileURL(resolve(build, "esm/library/index.js")).href);
const require = createRequire(import.meta.url);

const [WARM_UPS, ROUNDS] = [3, 7];

function fresh(path) {
  delete require.cache[require.resolve(path)];
  return require(path);
}

/** Smooth shapes with some noise, so that there are edges to find and something to compress. */
function picture(side) {
  return Uint8Array.from({ length: 4 * side * side }, (_, at) => {
    const [x, y] = [(at >> 2) % side, Math.floor(at / 4 / side)];
    return 120 + 100 * Math.sin(x / 17) * Math.cos(y / 23) + ((at * 7919) % 31);
  });
}

/** Each loads its library anew, and returns the work, whose result must not depend on the sanitizer. */
const jobs = {
  async "sql.js: insert, index and group 40,000 rows"() {
    const { Database } = await fresh("sql.js")();
    return () => {
      const database = new Database();
      const rows = database.exec(`CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT, price REAL);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 40000)
        INSERT INTO t SELECT i, 'customer ' || (i * 7919 % 997), i * 1.5 FROM n;
        CREATE INDEX by_name ON t (name);
        SELECT name, sum(price) FROM t GROUP BY name`);
      database.close();
      return rows;
    };
  },

  async "Box2D: 300 bodies, 100 steps"() {
    const wasmBinary = readFileSync(require.resolve("box2d-wasm/dist/umd/Box2D.wasm"));
    const box2d = await fresh("box2d-wasm/dist/umd/Box2D.js")({ wasmBinary });
    return () => {
      const point = new box2d.b2Vec2(0, -10);
      const [world, plan] = [new box2d.b2World(point), new box2d.b2BodyDef()];
      const shape = new box2d.b2PolygonShape();
      shape.SetAsBox(50, 1);
      let body = world.CreateBody(plan);
      body.CreateFixture(shape, 0);
      plan.set_type(box2d.b2_dynamicBody);
      shape.SetAsBox(0.5, 0.5);
      for (let count = 0; count < 300; count++) {
        point.Set(count % 20, 2 + count / 19);
        plan.set_position(point);
        body = world.CreateBody(plan);
        body.CreateFixture(shape, 1);
      }
      for (let step = 0; step < 100; step++) world.Step(1 / 60, 8, 3);
      const { y } = body.GetPosition();
      for (const object of [world, plan, shape, point]) box2d.destroy(object);
      return y;
    };
  },

  async "Rapier: 300 bodies, 100 steps"() {
    const rapier = fresh("@dimforge/rapier2d-compat");
    await rapier.init();
    return () => {
      const world = new rapier.World({ x: 0, y: -10 });
      world.createCollider(rapier.ColliderDesc.cuboid(50, 1));
      let body;
      for (let count = 0; count < 300; count++) {
        const plan = rapier.RigidBodyDesc.dynamic().setTranslation(count % 20, 2 + count / 19);
        body = world.createRigidBody(plan);
        world.createCollider(rapier.ColliderDesc.cuboid(0.5, 0.5), body);
      }
      for (let step = 0; step < 100; step++) world.step();
      const { y } = body.translation();
      world.free();
      return y;
    };
  },

  async "OpenCV: blur, Canny and contours, 1024 × 1024"() {
    const cv = fresh("@techstark/opencv-js");
    await new Promise((ready) => Object.assign(cv, { onRuntimeInitialized: ready }));
    const photo = new cv.Mat(1024, 1024, cv.CV_8UC4);
    photo.data.set(picture(1024));
    return () => {
      const [gray, edges, tree, contours] = [cv.Mat, cv.Mat, cv.Mat, cv.MatVector].map(
        (Type) => new Type(),
      );
      cv.cvtColor(photo, gray, cv.COLOR_RGBA2GRAY);
      cv.GaussianBlur(gray, gray, new cv.Size(5, 5), 0);
      cv.Canny(gray, edges, 10, 30);
      cv.findContours(edges, contours, tree, cv.RETR_LIST, cv.CHAIN_APPROX_SIMPLE);
      const count = contours.size();
      for (const object of [gray, edges, tree, contours]) object.delete();
      return count;
    };
  },

  async "Lua (emmalloc): build and sort 30,000 tables"() {
    const lua = await new (fresh("wasmoon").LuaFactory)().createEngine();
    return () => {
      const first = lua.doStringSync(`local rows = {}
        for i = 1, 30000 do rows[i] = { name = "row " .. i * 7919 % 30011, price = i * 1.5 } end
        table.sort(rows, function(a, b) return a.name < b.name end)
        return rows[1].price`);
      lua.global.setTop(0);
      return first;
    };
  },

  "LodePNG: encode and decode 512 × 512"() {
    const { encode, decode } = fresh("@cwasm/lodepng");
    const image = { width: 512, height: 512, data: picture(512) };
    return () => decode(encode(image)).data[999];
  },
};

async function best(work) {
  const times = [];
  let result;
  for (let round = 0; round < WARM_UPS + ROUNDS; round++) {
    const start = performance.now();
    result = work();
    times.push(performance.now() - start);
    // The engine optimises on other threads.
    if (round < WARM_UPS) await new Promise((done) => setTimeout(done, 300));
  }
  return { result, milliseconds: Math.min(...times) };
}

/** The plain run comes first, since a watcher would take its objects for the watched library's. */
async function compare(load) {
  const plain = await best(await load());
  const watcher = watch({ sanitize: true });
  const sanitized = await best(await load());
  deepStrictEqual(sanitized.result, plain.result);
  watcher.verify();
  return { milliseconds: plain.milliseconds, ratio: sanitized.milliseconds / plain.milliseconds };
}

async function compileOpenCv(options) {
  const script = readFileSync(require.resolve("@techstark/opencv-js"), "latin1");
  const bytes = Buffer.from(/base64,(AGFz[^"']*)/.exec(script)[1], "base64");
  if (options) watch(options);
  const start = performance.now();
  await WebAssembly.compile(bytes);
  return performance.now() - start;
}

/** One C program three ways: plain, under keyheap's sanitizer, and built with AddressSanitizer. */
async function addressSanitizer() {
  const load = (file, ...flags) => {
    const output = resolve(`build/${file}.cjs`);
    const common = [
      "-O2",
      "--no-entry",
      "-sMODULARIZE",
      "-sALLOW_MEMORY_GROWTH",
      "-sINITIAL_MEMORY=128MB",
    ];
    // Debian's emcc needs Debian's acorn, and a wasm-opt that is older than the one from npm.
    const PATH = process.env.PATH.split(delimiter).filter(
      (folder) => !folder.includes("node_modules"),
    );
    const env = { NODE_PATH: "/usr/share/nodejs", ...process.env, PATH: PATH.join(delimiter) };
    execFileSync("emcc", ["bench/programs/json.c", ...common, ...flags, "-o", output], { env });
    // By default AddressSanitizer takes a JavaScript stack at each allocation, which takes minutes.
    const ASAN_OPTIONS = "malloc_context_size=0";
    return fresh(output)({ wasmBinary: readFileSync(`build/${file}.wasm`), ASAN_OPTIONS });
  };
  const plain = await best((await load("json-plain"))._run);
  const address = await best((await load("json-address", "-fsanitize=address"))._run);
  const watcher = watch({ sanitize: true });
  const keyheap = await best((await load("json-plain"))._run);
  watcher.verify();
  deepStrictEqual([address.result, keyheap.result], [plain.result, plain.result]);
  return {
    plain: plain.milliseconds,
    keyheap: keyheap.milliseconds,
    address: address.milliseconds,
  };
}

const others = {
  addressSanitizer,
  list: () => Object.keys(jobs),
  plainOpenCv: () => compileOpenCv(),
  sanitizedOpenCv: () => compileOpenCv({ sanitize: true }),
};
console.log(JSON.stringify(await (others[name]?.() ?? compare(jobs[name]))));
