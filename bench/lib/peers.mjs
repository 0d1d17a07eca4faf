// How each peer is found, built and started. `probe` gives its versions, and throws `Missing` without its toolchain.
import { execFileSync, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { copyFileSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { BENCH, CACHE, PROTO, ROOT } from './paths.mjs';

export class Missing extends Error {}

const GO = process.env.GO ?? 'go';
const GOPATH = process.env.BENCH_GOPATH ?? '/usr/share/gocode';
const JAR_FOLDER = process.env.BENCH_JARS ?? '/usr/share/java';
const CXX = process.env.CXX ?? 'g++';
const JARS = ['buffer', 'codec', 'common', 'resolver', 'transport']
  .map((part) => `netty-${part}`)
  .concat('protobuf')
  .map((name) => join(JAR_FOLDER, `${name}.jar`));
const SCHEMAS = ['zombie.proto', 'bench.proto', 'mixed20.proto'];
const JVM_FLAGS = [
  '-XX:+UseSerialGC',
  '-Xms512m',
  '-Xmx512m',
  '--add-opens=java.base/java.nio=ALL-UNNAMED',
  '-Dio.netty.tryReflectionSetAccessible=true',
  '-Dio.netty.leakDetection.level=disabled',
  '-Dio.netty.buffer.checkAccessible=false',
];

function versionOf(debianPackage, file, ...args) {
  const { status, stdout, stderr } = spawnSync(file, args, { encoding: 'utf8' });
  if (status !== 0) throw new Missing(`${file} is not installed (Debian: ${debianPackage})`);
  return /\d+(\.\d+)+/.exec(stdout + stderr)?.[0];
}

function needFile(debianPackage, path) {
  if (!existsSync(path)) throw new Missing(`${path} is missing (Debian: ${debianPackage})`);
}

const packageVersion = (name) => JSON.parse(readFileSync(join(ROOT, 'node_modules', name, 'package.json'))).version;
const protocVersion = () => versionOf('protobuf-compiler', 'protoc', '--version');
const run = (cwd, file, args, env) =>
  execFileSync(file, args, { cwd, env: { ...process.env, ...env }, stdio: ['ignore', 2, 2] });
const protoc = (out, args, schemas = SCHEMAS) => run(out, 'protoc', [`-I${PROTO}`, ...args, ...schemas]);
const filesIn = (folder, ending) => readdirSync(folder, { recursive: true }).filter((name) => name.endsWith(ending));

/** The command for a Node script of the benchmark. */
export function node(script, settings) {
  return [process.execPath, ...(settings.nodeFlags ?? []), join(BENCH, script), JSON.stringify(settings)];
}

const script = (name, probe, extra) => ({
  probe,
  command: (settings) => node(`peers/${name}.mjs`, { ...settings, ...extra }),
});
const protobufjsVersion = () => `protobufjs ${packageVersion('protobufjs')}`;

export const PEERS = {
  tagwire: script('tagwire', () => `Node ${process.versions.node}`),
  net: script('net', () => `Node ${process.versions.node}`),
  protobufjs: script('protobufjs', protobufjsVersion),
  'protobufjs-reader': script('protobufjs', protobufjsVersion, { oneReader: true }),
  grpc: script('grpc', () => `grpc-js ${packageVersion('@grpc/grpc-js')}`),

  'ts-proto': {
    ...script('ts-proto', () => protocVersion() && `ts-proto ${packageVersion('ts-proto')}`),
    build(out) {
      const bin = join(ROOT, 'node_modules/.bin');
      const options = 'forceLong=bigint,env=node,outputJsonMethods=false,outputPartialMethods=false';
      protoc(out, [`--plugin=${join(bin, 'protoc-gen-ts_proto')}`, `--ts_proto_out=${options}:.`]);
      const compilerOptions = { target: 'es2022', module: 'nodenext', noCheck: true };
      writeFileSync(join(out, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
      run(out, join(bin, 'tsc'), []);
    },
  },

  go: {
    source: 'go/main.go',
    probe() {
      protocVersion();
      needFile('golang-google-protobuf-dev', join(GOPATH, 'src/google.golang.org/protobuf'));
      const library = versionOf('protoc-gen-go', 'protoc-gen-go', '--version');
      return `Go ${versionOf('golang-go', GO, 'version')} with protobuf-go ${library}`;
    },
    build(out) {
      protoc(out, ['--go_out=.', ...SCHEMAS.map((file) => `--go_opt=M${file}=./;main`)]);
      run(out, GO, ['build', '-o', 'server', '.'], { GO111MODULE: 'off', GOPATH, CGO_ENABLED: '0' });
    },
    command: ({ workload }) => [join(CACHE, 'go/server'), workload],
  },

  netty: {
    source: 'netty/Server.java',
    // The compiler shares the one core with the server.
    warmUpMs: 5000,
    probe() {
      for (const jar of JARS) needFile('libnetty-java libprotobuf-java', jar);
      const netty = /netty-common-([\d.]*\d)/.exec(readdirSync(JAR_FOLDER).join())?.[1] ?? '4';
      const java = versionOf('default-jdk-headless', 'javac', '-version');
      return `Netty ${netty} with protobuf-java ${protocVersion()} on Java ${java}`;
    },
    build(out) {
      protoc(out, ['--java_out=.'], SCHEMAS.slice(0, 2));
      run(out, 'javac', ['-nowarn', '-cp', JARS.join(delimiter), ...filesIn(out, '.java')]);
    },
    command({ workload }) {
      return ['java', ...JVM_FLAGS, '-cp', [join(CACHE, 'netty'), ...JARS].join(delimiter), 'Server', workload];
    },
  },

  cpp: {
    source: 'cpp/server.cc',
    probe() {
      const compiler = versionOf('g++', CXX, '--version');
      const input = '#include <google/protobuf/port_def.inc>';
      if (spawnSync(CXX, ['-E', '-xc++', '-'], { input, stdio: ['pipe', 'ignore', 'ignore'] }).status !== 0) {
        throw new Missing("libprotobuf's headers are missing (Debian: libprotobuf-dev)");
      }
      return `libprotobuf ${protocVersion()} with ${CXX} ${compiler}`;
    },
    build(out) {
      protoc(out, ['--cpp_out=.'], SCHEMAS.slice(0, 2));
      run(out, CXX, ['-std=c++17', '-O3', '-DNDEBUG', '-o', 'server', ...filesIn(out, '.cc'), '-lprotobuf']);
    },
    command: ({ workload }) => [join(CACHE, 'cpp/server'), workload],
  },
};

/** Builds a peer unless the cache holds a build of the same sources and tools. Returns its versions. */
export function prepare(name) {
  const { probe, build, source } = PEERS[name];
  const versions = probe();
  if (build === undefined) return versions;
  const out = join(CACHE, name);
  const sources = source ? [join(BENCH, 'peers', source)] : [];
  const inputs = [...sources, ...SCHEMAS.map((file) => join(PROTO, file))].map((path) => readFileSync(path));
  const hash = createHash('sha256').update([versions, build, ...inputs].join('\0'));
  const stamp = join(out, `built-${hash.digest('hex').slice(0, 16)}`);
  if (existsSync(stamp)) return versions;
  console.error(`building ${name}`);
  rmSync(out, { recursive: true, force: true });
  mkdirSync(out, { recursive: true });
  if (source) copyFileSync(sources[0], join(out, source.split('/').at(-1)));
  build(out);
  writeFileSync(stamp, '');
  return versions;
}
