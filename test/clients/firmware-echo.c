/* Reads frames from stdin, STEP bytes at a time, and prints each one's id and payload: echo LAYOUT STEP. */
#include <stdio.h>
#include <stdlib.h>

#include "frame.h"

int main(int argc, char *argv[]) {
    static uint8_t buffer[FRAME_CAPACITY(600)], bytes[4096];
    if (argc != 3) return 2;
    frame_reader reader = {.layout = (frame_layout)atoi(argv[1]), .buffer = buffer, .capacity = sizeof buffer};
    for (size_t size; (size = fread(bytes, 1, (size_t)atoi(argv[2]), stdin)) > 0;) {
        for (size_t at = 0; at < size;) {
            at += frame_feed(&reader, bytes + at, size - at);
            frame_view frame;
            for (frame_status status; (status = frame_next(&reader, &frame)) != FRAME_NONE;) {
                if (status == FRAME_TOO_LARGE) return puts("too large") < 0;
                if (status == FRAME_DAMAGED) continue;
                printf("%u ", (unsigned)frame.id);
                for (size_t n = 0; n < frame.size; n++) printf("%02x", frame.payload[n]);
                puts("");
            }
        }
    }
    return 0;
}
