// A unary grpc-js service with protobufjs as its codec; given a port, its client.
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import { obey, settings, totals } from '../lib/child.mjs';
import { callerVerbs } from '../lib/drive.mjs';
import { reflect } from '../lib/frames.mjs';
import { PING_TEXT } from '../lib/workloads.mjs';

const [Ping, Pong] = reflect({ file: 'bench.proto', types: ['bench.Ping', 'bench.Pong'] });
const service = {
  ping: {
    path: '/bench.Pinger/Ping',
    requestStream: false,
    responseStream: false,
    requestSerialize: (ping) => Ping.encode(ping).finish(),
    requestDeserialize: (bytes) => Ping.decode(bytes),
    responseSerialize: (pong) => Pong.encode(pong).finish(),
    responseDeserialize: (bytes) => Pong.decode(bytes),
  },
};
const options = { 'grpc.enable_channelz': 0, 'grpc.enable_retries': 0, 'grpc.enable_http_proxy': 0 };

if (settings.port === undefined) {
  const server = new grpc.Server(options);
  server.addService(service, {
    ping({ request: { sequence, text } }, done) {
      totals.count++;
      done(null, { sequence, text });
    },
  });
  const port = await promisify(server.bindAsync).call(server, '127.0.0.1:0', grpc.ServerCredentials.createInsecure());
  await obey({ port });
} else {
  const Client = grpc.makeGenericClientConstructor(service, 'Pinger');
  const client = new Client(`ipv4:127.0.0.1:${settings.port}`, grpc.credentials.createInsecure(), options);
  const ping = promisify(client.ping).bind(client);
  await obey(
    {},
    callerVerbs(async (sequence) => (await ping({ sequence, text: PING_TEXT })).sequence),
  );
}
