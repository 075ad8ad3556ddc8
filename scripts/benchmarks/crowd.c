/* A crowd of acknowledging subscribers, and one publisher, that cost less than any server does.

   crowd mllp|mqtt PORT PUBLISHING_PORT SUBSCRIBERS APPLICATION FILTERS

   It connects over loopback and prints "ready". Then it reads changes from its standard input: each
   is a line "LENGTH MARK", and that many bytes. It publishes the change, and prints the seconds
   until the last subscriber had it, and until the publisher had its answer. It fails unless each
   subscriber gets a push that holds the mark. Subscribers acknowledge every message, and the third
   number printed counts those that were no such push, or a repeat: heartbeats and scheduled pushes.
   crowd.py builds and drives it. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

enum { LONGEST = 1 << 16, AT_ONCE = 100, PATIENCE_MS = 60000 };

struct peer {
    int socket, round;
};

static int is_mqtt;
static char in[LONGEST + 1], out[LONGEST];

static void check(int holds, const char *problem) {
    if (holds) return;
    fprintf(stderr, "crowd: %s; the last message began: %.300s\n", problem, in);
    exit(1);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void say(int socket, const char *data, int size) {
    check(write(socket, data, size) == size, "a write failed");
}

static int is_whole(int size) {
    const unsigned char *bytes = (unsigned char *)in;
    if (size < 3) return 0;
    if (!is_mqtt) return bytes[size - 2] == 0x1c;
    if (bytes[1] < 128) return size == 2 + bytes[1];
    return size == 3 + (bytes[1] & 127) + (bytes[2] << 7);
}

/* Reads into `in` up to the end of a message, and returns the size. */
static int hear(int socket) {
    int size = 0;
    while (!is_whole(size)) {
        int more = read(socket, in + size, LONGEST - size);
        check(more > 0, "a connection closed or fell silent");
        size += more;
    }
    in[size] = 0;
    return size;
}

static int dial(int port, int number) {
    int made = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    struct sockaddr_in to = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}};
    struct timeval patience = {PATIENCE_MS / 1000};
    check(!connect(made, (void *)&to, sizeof to), "cannot connect");
    setsockopt(made, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    setsockopt(made, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    if (is_mqtt) {
        memcpy(out, "\x10\x12\0\4MQTT\4\2\0\0\0\6", 14); /* CONNECT, with a six-digit id. */
        say(made, out, 14 + sprintf(out + 14, "%06d", number));
        hear(made);
    }
    return made;
}

static void subscribe(int socket, int number, const char *application, const char *filters) {
    if (is_mqtt) {
        say(socket, "\x82\6\0\1\0\1t\1", 8); /* SUBSCRIBE to the topic "t" at QoS 1. */
        return;
    }
    const char *qsb = "\vMSH|^~\\&|%s||||20260101||QSB^Z08^QSB_Q16|1|P|2.8\r"
                      "QPD|Z08^HAVE 2.0 Subscription^HL70471|%d-%d|%s\rRCP|I\r\x1c\r";
    say(socket, out, snprintf(out, LONGEST, qsb, application, getpid(), number, filters));
}

static void acknowledge(int socket, char *message) {
    if (is_mqtt) {
        char puback[] = {0x40, 2, message[6], message[7]};
        say(socket, puback, 4);
        return;
    }
    char *id = message;
    for (int field = 1; field < 10; field++) id += strcspn(id, "|") + 1;
    const char *ack = "\vMSH|^~\\&|EMS||||20260101||ACK^Z09^ACK|1|P|2.8\rMSA|AA|%.*s\r\x1c\r";
    say(socket, out, snprintf(out, LONGEST, ack, (int)strcspn(id, "|"), id));
}

/* Acknowledges each message that has come, and returns how many there were. */
static int acknowledge_all(int socket, int size) {
    int count = 0;
    for (char *message = in; message < in + size; count++) {
        acknowledge(socket, message);
        message = is_mqtt ? in + size : (char *)memchr(message, 0x1c, in + size - message) + 2;
    }
    return count;
}

static void watch(int poll, struct peer *peer) {
    epoll_ctl(poll, EPOLL_CTL_ADD, peer->socket, &(struct epoll_event){EPOLLIN, {.ptr = peer}});
}

int main(int count, char **arguments) {
    check(count == 7, "the arguments are not those that crowd.c lists");
    is_mqtt = !strcmp(arguments[1], "mqtt");
    int size = atoi(arguments[4]), poll = epoll_create1(0);
    struct peer *crowd = calloc(size, sizeof *crowd);
    for (int first = 0; first < size; first += AT_ONCE) {
        for (int n = first; n < size && n < first + AT_ONCE; n++) {
            crowd[n].socket = dial(atoi(arguments[2]), n);
            subscribe(crowd[n].socket, n, arguments[5], arguments[6]);
        }
        for (int n = first; n < size && n < first + AT_ONCE; n++) {
            hear(crowd[n].socket);
            watch(poll, &crowd[n]);
        }
    }
    struct peer publisher = {dial(atoi(arguments[3]), size), 0};
    watch(poll, &publisher);
    setlinebuf(stdout);
    puts("ready");

    char mark[64];
    for (int round = 1, length; scanf("%d %63s%*c", &length, mark) == 2; round++) {
        check(length <= LONGEST && fread(out, length, 1, stdin), "cannot read the change");
        double began = now(), pushed = began, answered = began;
        say(publisher.socket, out, length);
        int others = 0;
        for (int left = size + 1; left;) {
            struct epoll_event ready[256];
            int events = epoll_wait(poll, ready, 256, PATIENCE_MS);
            check(events > 0 && now() - began < PATIENCE_MS / 1e3, "a push or the answer is missing");
            for (int n = 0; n < events; n++) {
                struct peer *peer = ready[n].data.ptr;
                int heard = hear(peer->socket);
                if (peer == &publisher) {
                    answered = now(), left--;
                    check(is_mqtt || strstr(in, "\rMSA|AA|"), "the change was refused");
                    continue;
                }
                if (peer->round < round && memmem(in, heard, mark, strlen(mark)))
                    pushed = now(), peer->round = round, left--, others--;
                others += acknowledge_all(peer->socket, heard);
            }
        }
        printf("%f %f %d\n", pushed - began, answered - began, others);
    }
}
