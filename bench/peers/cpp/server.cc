// One thread and poll(). Frames are parsed where they were read, into one message that is used again and again.
#include <arpa/inet.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <string>
#include <vector>

#include "bench.pb.h"
#include "zombie.pb.h"

namespace {

constexpr size_t kMaxFrameBytes = 4 << 20;
constexpr size_t kReadBytes = 256 << 10;

long long count = 0, weight = 0;

struct Connection {
  std::vector<char> bytes = std::vector<char>(kReadBytes);
  size_t held = 0;
};

int Weigh(const kotancode::ZombieSighting& s) {
  return s.zombietype() + (s.latitude() > s.longitude()) + !s.name().empty() + !s.description().empty();
}
int Weigh(const bench::Telemetry& t) { return t.samples().rbegin()->sensor() + t.counters(0) + t.tags_size(); }
int Weigh(const bench::Blob& b) { return b.data().size(); }

uint32_t BigEndianAt(const char* bytes) {
  uint32_t value;
  memcpy(&value, bytes, 4);
  return ntohl(value);
}

// Reads once, and handles each whole frame. False means that the connection is over.
template <typename Message>
bool Read(int fd, Connection& connection, Message& message) {
  auto& [bytes, held] = connection;
  if (held == bytes.size()) bytes.resize(2 * held);
  ssize_t got = read(fd, bytes.data() + held, bytes.size() - held);
  if (got <= 0) return false;
  held += got;
  size_t at = 0;
  while (held - at >= 8) {
    size_t size = BigEndianAt(&bytes[at]);
    if (size > kMaxFrameBytes || BigEndianAt(&bytes[at + 4]) != 1) return false;
    if (held - at - 8 < size) break;
    if (!message.ParseFromArray(bytes.data() + at + 8, size)) return false;
    count++;
    weight += Weigh(message);
    at += 8 + size;
  }
  held -= at;
  memmove(bytes.data(), bytes.data() + at, held);
  return true;
}

template <typename Message>
int Serve(int listener) {
  Message message;
  std::vector<pollfd> fds = {{STDIN_FILENO, POLLIN, 0}, {listener, POLLIN, 0}};
  std::vector<Connection> connections;
  while (poll(fds.data(), fds.size(), -1) > 0) {
    for (size_t i = 2; i < fds.size(); i++) {
      if (!fds[i].revents || Read(fds[i].fd, connections[i - 2], message)) continue;
      close(fds[i].fd);
      fds[i].fd = -1;
    }
    if (fds[1].revents) {
      fds.push_back({accept(listener, nullptr, nullptr), POLLIN, 0});
      connections.emplace_back();
    }
    if (fds[0].revents) {
      char line[256];
      if (!fgets(line, sizeof line, stdin)) return 0;
      printf("{\"count\":%lld,\"weight\":%lld,\"cpu\":%f}\n", count, weight, double(clock()) / CLOCKS_PER_SEC);
    }
  }
  perror("poll");
  return 1;
}

}  // namespace

int main(int, char** argv) {
  sockaddr_in address = {};
  address.sin_family = AF_INET;
  address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof address;
  int listener = socket(AF_INET, SOCK_STREAM, 0);
  if (bind(listener, generic, size) || listen(listener, SOMAXCONN) || getsockname(listener, generic, &size)) {
    perror("listen");
    return 1;
  }
  setvbuf(stdout, nullptr, _IOLBF, 0);
  printf("{\"port\":%d}\n", ntohs(address.sin_port));

  std::string workload = argv[1];
  if (workload == "sightings") return Serve<kotancode::ZombieSighting>(listener);
  if (workload == "telemetry") return Serve<bench::Telemetry>(listener);
  return Serve<bench::Blob>(listener);
}
