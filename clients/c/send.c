/* Reports sightings to a server on this machine. On a device, `transmit` writes to the modem or the UART. */
#define _POSIX_C_SOURCE 200809L

#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "frame.h"
#include "ids.h"
#include "kotancode/zombie.pb.h"

static bool transmit(int line, const uint8_t *bytes, size_t size) {
    while (size > 0) {
        ssize_t sent = write(line, bytes, size);
        if (sent < 0) return false;
        bytes += sent;
        size -= (size_t)sent;
    }
    return true;
}

static bool report(int line, frame_layout layout, long number) {
    static uint8_t buffer[FRAME_CAPACITY(kotancode_ZombieSighting_size)];
    kotancode_ZombieSighting sighting = kotancode_ZombieSighting_init_default;
    snprintf(sighting.name, sizeof sighting.name, "Walker %ld", number);
    sighting.longitude = -2.5;
    sighting.latitude = 41;
    sighting.zombieType = kotancode_ZombieType_FAST;

    size_t size = frame_encode(layout, TAGWIRE_ID_kotancode_ZombieSighting, kotancode_ZombieSighting_fields, &sighting,
                               buffer, sizeof buffer);
    return size > 0 && transmit(line, buffer, size);
}

int main(int argc, char *argv[]) {
    const char *name = argc > 1 ? argv[1] : "default";
    frame_layout layout = strcmp(name, "crc") == 0 ? FRAME_CRC : strcmp(name, "cobs") == 0 ? FRAME_COBS : FRAME_DEFAULT;
    long count = argc > 2 ? strtol(argv[2], NULL, 10) : 1;
    long port = argc > 3 ? strtol(argv[3], NULL, 10) : 9999;
    if ((layout == FRAME_DEFAULT && strcmp(name, "default") != 0) || count < 1 || port < 1 || port > 65535) {
        fputs("usage: send [default|crc|cobs] [COUNT] [PORT]\n", stderr);
        return 2;
    }

    struct sockaddr_in server = {.sin_family = AF_INET, .sin_port = htons((uint16_t)port)};
    server.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    int line = socket(AF_INET, SOCK_STREAM, 0);
    bool ok = line >= 0 && connect(line, (struct sockaddr *)&server, sizeof server) == 0;
    for (long number = 0; ok && number < count; number++) ok = report(line, layout, number);
    if (!ok) perror("send");
    if (line >= 0) close(line);
    return ok ? 0 : 1;
}
