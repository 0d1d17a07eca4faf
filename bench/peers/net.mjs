// A bare `net` server, which decodes nothing: it counts frames, echoes bytes, or writes one buffer to everyone.
import { obey, settings, totals } from '../lib/child.mjs';
import { repeatVerb } from '../lib/drive.mjs';
import { framesOf } from '../lib/frames.mjs';
import { WORKLOADS } from '../lib/workloads.mjs';
import { listen, serveFrames } from './frame-loop.mjs';

const JOBS = {
  receive: async () => obey({ port: await serveFrames(() => totals.count++), decodes: false }),

  async answer() {
    const port = await listen((socket) =>
      socket.on('data', (chunk) => {
        totals.count++;
        socket.write(chunk);
      }),
    );
    await obey({ port });
  },

  async broadcast() {
    const [{ bytes }] = framesOf(WORKLOADS.sightings);
    const sockets = [];
    const port = await listen((socket) => {
      totals.count = sockets.push(socket.resume());
    });
    const repeat = repeatVerb(() => {
      for (const socket of sockets) socket.write(bytes);
      return sockets.length;
    });
    await obey({ port }, { repeat });
  },
};

await JOBS[settings.job]();
