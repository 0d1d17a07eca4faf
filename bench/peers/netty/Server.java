import bench.Bench.Blob;
import bench.Bench.Telemetry;
import com.google.protobuf.MessageLite;
import com.sun.management.OperatingSystemMXBean;
import io.netty.bootstrap.ServerBootstrap;
import io.netty.buffer.ByteBuf;
import io.netty.channel.Channel;
import io.netty.channel.ChannelHandlerContext;
import io.netty.channel.ChannelInboundHandlerAdapter;
import io.netty.channel.ChannelInitializer;
import io.netty.channel.EventLoopGroup;
import io.netty.channel.nio.NioEventLoopGroup;
import io.netty.channel.socket.nio.NioServerSocketChannel;
import io.netty.handler.codec.CorruptedFrameException;
import io.netty.handler.codec.LengthFieldBasedFrameDecoder;
import io.netty.handler.codec.protobuf.ProtobufDecoder;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.lang.management.ManagementFactory;
import java.net.InetSocketAddress;
import java.util.List;
import java.util.function.ToIntFunction;
import kotancode.Zombie.ZombieSighting;

/** One event loop, pooled buffers, and the stock frame and protobuf decoders. */
public final class Server {
  private static final int MAX_FRAME_BYTES = 4 << 20;

  // Only the event loop touches these.
  private static long count;
  private static long weight;
  private static Object last;

  /** Checks the type id in the decoder itself, which saves a stage of the pipeline. */
  private static final class TypedDecoder extends ProtobufDecoder {
    TypedDecoder(MessageLite prototype) {
      super(prototype);
    }

    @Override
    protected void decode(ChannelHandlerContext context, ByteBuf frame, List<Object> out) throws Exception {
      if (frame.readInt() != 1) throw new CorruptedFrameException("unknown type");
      super.decode(context, frame, out);
    }
  }

  private static <M extends MessageLite> ChannelInitializer<Channel> pipeline(M prototype, ToIntFunction<M> weigh) {
    return new ChannelInitializer<>() {
      @Override
      protected void initChannel(Channel channel) {
        channel.pipeline().addLast(
            new LengthFieldBasedFrameDecoder(MAX_FRAME_BYTES + 8, 0, 4, 4, 4),
            new TypedDecoder(prototype),
            new ChannelInboundHandlerAdapter() {
              @Override
              @SuppressWarnings("unchecked")
              public void channelRead(ChannelHandlerContext context, Object message) {
                count++;
                weight += weigh.applyAsInt((M) message);
                last = message;
              }
            });
      }
    };
  }

  private static int one(boolean condition) {
    return condition ? 1 : 0;
  }

  private static ChannelInitializer<Channel> pipelineFor(String workload) {
    switch (workload) {
      case "sightings":
        // A proto2 string is decoded when it is first read, so the handler reads both.
        return pipeline(ZombieSighting.getDefaultInstance(), s ->
            s.getZombieType().getNumber() + one(s.getLatitude() > s.getLongitude())
                + one(!s.getName().isEmpty()) + one(!s.getDescription().isEmpty()));
      case "telemetry":
        return pipeline(Telemetry.getDefaultInstance(), t ->
            t.getSamples(t.getSamplesCount() - 1).getSensor() + t.getCounters(0) + t.getTagsCount());
      case "blobs":
        return pipeline(Blob.getDefaultInstance(), b -> b.getData().size());
      default:
        throw new IllegalArgumentException("no workload " + workload);
    }
  }

  public static void main(String[] args) throws Exception {
    EventLoopGroup loop = new NioEventLoopGroup(1);
    Channel listener = new ServerBootstrap()
        .group(loop)
        .channel(NioServerSocketChannel.class)
        .childHandler(pipelineFor(args[0]))
        .bind("127.0.0.1", 0).sync().channel();
    System.out.println("{\"port\":" + ((InetSocketAddress) listener.localAddress()).getPort() + "}");

    OperatingSystemMXBean system = ManagementFactory.getPlatformMXBean(OperatingSystemMXBean.class);
    BufferedReader lines = new BufferedReader(new InputStreamReader(System.in));
    while (lines.readLine() != null) {
      String totals = loop.submit(() -> "\"count\":" + count + ",\"weight\":" + weight).get();
      System.out.println("{" + totals + ",\"cpu\":" + system.getProcessCpuTime() / 1e9 + "}");
    }
    System.exit(0);
  }
}
