// A grpc-js service, unary and streaming, with protobufjs as its codec; given a port, its client.
import { once } from 'node:events';
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import { obey, settings, totals } from '../lib/child.mjs';
import { callerVerbs, readerVerbs } from '../lib/drive.mjs';
import { reflect } from '../lib/frames.mjs';
import { PING_TEXT } from '../lib/workloads.mjs';

const [Ping, Pong] = reflect({ file: 'bench.proto', types: ['bench.Ping', 'bench.Pong'] });
const unary = {
  path: '/bench.Pinger/Ping',
  requestStream: false,
  responseStream: false,
  requestSerialize: (ping) => Ping.encode(ping).finish(),
  requestDeserialize: (bytes) => Ping.decode(bytes),
  responseSerialize: (pong) => Pong.encode(pong).finish(),
  responseDeserialize: (bytes) => Pong.decode(bytes),
};
const service = { ping: unary, count: { ...unary, path: '/bench.Pinger/Count', responseStream: true } };
const options = { 'grpc.enable_channelz': 0, 'grpc.enable_retries': 0, 'grpc.enable_http_proxy': 0 };

if (settings.port === undefined) {
  const server = new grpc.Server(options);
  server.addService(service, {
    ping({ request: { sequence, text } }, done) {
      totals.count++;
      done(null, { sequence, text });
    },
    async count(call) {
      const { sequence: count, text } = call.request;
      for (let sequence = 1; sequence <= count; sequence++) {
        totals.count++;
        if (!call.write({ sequence, text })) await once(call, 'drain');
      }
      call.end();
    },
  });
  const port = await promisify(server.bindAsync).call(server, '127.0.0.1:0', grpc.ServerCredentials.createInsecure());
  await obey({ port });
} else {
  const Client = grpc.makeGenericClientConstructor(service, 'Pinger');
  const client = new Client(`ipv4:127.0.0.1:${settings.port}`, grpc.credentials.createInsecure(), options);
  const ping = promisify(client.ping).bind(client);
  const read = readerVerbs((sequence) => client.count({ sequence, text: PING_TEXT }));
  const call = callerVerbs(async (sequence) => (await ping({ sequence, text: PING_TEXT })).sequence);
  await obey({}, settings.job === 'stream' ? read : call);
}
