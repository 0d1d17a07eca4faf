/* A van's firmware, over a POSIX socket: van ID PORT. It prints what happens, and saves a download as `download`. */
#define _POSIX_C_SOURCE 200809L

#include <arpa/inet.h>
#include <inttypes.h>
#include <pb_decode.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "fleet.pb.h"
#include "frame.h"
#include "ids.h"

/* A tick is 100 ms, and has one position. The modem takes 128 bytes each millisecond. */
enum { TICK_MS = 100, TIMEOUT_TICKS = 50, KEPT = 1024, MODEM_BYTES = 128 };

static int line;
/* Positions from `oldest` to `next` are kept until they are settled: stored, or refused for good. */
static uint32_t oldest, unsent, next;
static bool settled[KEPT];
static fleet_Fetch fetch;
static FILE *file;
/* The ticks at which the oldest position and the download last made progress. */
static uint32_t stored_at, fetched_at;

/* Positions are numbered by the GPS clock, so that a reboot repeats no number. */
static uint32_t tick(void) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (uint32_t)(now.tv_sec * (1000 / TICK_MS) + now.tv_nsec / (TICK_MS * 1000000));
}

/* A failed write shows at the next read. */
static void transmit(uint32_t id, const pb_msgdesc_t *fields, const void *message) {
    uint8_t frame[FRAME_CAPACITY(fleet_Outcome_size)];
    send(line, frame, frame_encode(FRAME_CRC, id, fields, message, frame, sizeof frame), MSG_NOSIGNAL);
}
#define TRANSMIT(Type, message) transmit(TAGWIRE_ID_fleet_##Type, fleet_##Type##_fields, message)

static void settle(uint32_t seq, const char *how) {
    if (seq - oldest >= unsent - oldest) return;
    printf("%s %" PRIu32 "\n", how, seq);
    settled[seq % KEPT] = true;
    for (; settled[oldest % KEPT]; stored_at = tick()) settled[oldest++ % KEPT] = false;
}

static void fetch_piece(void) {
    fetched_at = tick();
    if (file) TRANSMIT(Fetch, &fetch);
}

static void end_download(const char *how) {
    bool closed = fclose(file) == 0;
    file = NULL;
    printf("%s %s at %" PRIu32 "\n", closed ? how : "could not save", fetch.name, fetch.offset);
}

static void on_command(const fleet_Command *command) {
    fleet_Outcome outcome = {.number = command->number, .text = "done"};
    if (strncmp(command->text, "download ", 9) == 0) {
        bool starts = !file && sscanf(command->text + 9, "%64s", fetch.name) == 1 && (file = fopen("download", "wb"));
        strcpy(outcome.text, starts ? "started" : "not started");
        if (starts) {
            fetch.offset = 0;
            fetch_piece();
        }
    }
    TRANSMIT(Outcome, &outcome);
}

static void on_piece(const fleet_Piece *piece) {
    if (!file || piece->offset != fetch.offset) return;
    fetch.offset += piece->data.size;
    if (piece->data.size == 0) end_download("downloaded");
    if (file && fwrite(piece->data.bytes, piece->data.size, 1, file) != 1) end_download("could not save");
    fetch_piece();
}

/* Any other problem may pass, so its message stays unanswered and is sent again. */
static void on_problem(const fleet_Problem *problem) {
    printf("problem %s\n", problem->code);
    if (strcmp(problem->code, "not_on_earth") == 0) settle(problem->seq, "refused");
    if (strcmp(problem->code, "no_such_file") == 0 && file) end_download("gave up");
}

static void on_frame(const frame_view *frame) {
    pb_istream_t payload = pb_istream_from_buffer(frame->payload, frame->size);
    static union {
        fleet_Stored Stored;
        fleet_Command Command;
        fleet_Piece Piece;
        fleet_Problem Problem;
    } in;
#define IS(Type) (frame->id == TAGWIRE_ID_fleet_##Type && pb_decode(&payload, fleet_##Type##_fields, &in.Type))
    if (frame->id == TAGWIRE_ID_fleet_Welcome) puts("logged in");
    if (IS(Stored)) settle(in.Stored.seq, "stored");
    if (IS(Command)) on_command(&in.Command);
    if (IS(Piece)) on_piece(&in.Piece);
    if (IS(Problem)) on_problem(&in.Problem);
}

/* Returns when the connection ends, or an answer is overdue. */
static void run_connection(const fleet_Login *login) {
    static uint8_t buffer[FRAME_CAPACITY(fleet_Piece_size)];
    frame_reader reader = {.layout = FRAME_CRC, .buffer = buffer, .capacity = sizeof buffer};
    TRANSMIT(Login, login); /* The server keeps the order, so nothing has to wait for its Welcome. */
    fetch_piece();
    unsent = oldest;
    stored_at = tick();
    while (tick() - stored_at < TIMEOUT_TICKS && (!file || tick() - fetched_at < TIMEOUT_TICKS)) {
        while ((int32_t)(tick() - next) > 0 && next - oldest < KEPT) next++;
        for (; unsent != next; unsent++) {
            fleet_Position position = {.seq = unsent, .latitude = 51.5, .longitude = unsent % 1000 / 1e4};
            TRANSMIT(Position, &position);
        }
        if (poll(&(struct pollfd){.fd = line, .events = POLLIN}, 1, TICK_MS / 2) <= 0) continue;
        uint8_t bytes[MODEM_BYTES];
        ssize_t size = read(line, bytes, sizeof bytes);
        if (size <= 0) return;
        for (size_t at = 0; at < (size_t)size;) {
            at += frame_feed(&reader, bytes + at, (size_t)size - at);
            frame_view frame;
            for (frame_status status; (status = frame_next(&reader, &frame)) != FRAME_NONE;) {
                if (status == FRAME_FOUND) on_frame(&frame);
            }
        }
        poll(NULL, 0, 1);
    }
}

int main(int argc, char *argv[]) {
    fleet_Login login = fleet_Login_init_zero;
    long port = argc == 3 ? strtol(argv[2], NULL, 10) : 0;
    if (port < 1 || port > 65535 || strlen(argv[1]) >= sizeof login.device_id) {
        fputs("usage: van ID PORT\n", stderr);
        return 2;
    }
    strcpy(login.device_id, argv[1]);
    setvbuf(stdout, NULL, _IOLBF, 0);
    struct sockaddr_in server = {.sin_family = AF_INET, .sin_port = htons((uint16_t)port)};
    server.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    for (oldest = next = tick();; poll(NULL, 0, 500)) {
        line = socket(AF_INET, SOCK_STREAM, 0);
        if (connect(line, (struct sockaddr *)&server, sizeof server) == 0) run_connection(&login);
        close(line);
    }
}
