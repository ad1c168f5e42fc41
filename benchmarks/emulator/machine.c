/* Runs the programs of a launch in turn, and the warps of each from barrier to barrier. */

/* Whether some bytes lie in one of the kernel's tensors. */
static int within(Warp *w, u64 first, u64 stop) {
  for (u64 *extent = w->extents; *extent; extent += 2)
    if (first >= extent[0] && stop <= extent[1]) return 1;
  return 0;
}

/* Whether a warp's addresses are aligned and in its arguments. Some programs count sectors too. */
int reach(Warp *w, const u64 *at, const u32 *m, int size, int load) {
  u64 least = -1, most = 0, bits = 0;
  LANES { /* without branches, so that it is vectorised */
    u64 on = -(u64)m[l];
    least = MIN(least, at[l] | ~on);
    most = MAX(most, at[l] & on);
    bits |= at[l] & on;
  }
  if (bits & (size - 1)) w->tally->fault = BAD_GLOBAL;
  if (!within(w, least, most + size)) /* the lanes may still be in different tensors */
    ACTIVE if (!within(w, at[l], at[l] + size)) w->tally->fault = BAD_GLOBAL;
  if (w->sample && load) {
    u64 seen[32];
    int count = 0;
    ACTIVE {
      int k = count;
      while (k && seen[k - 1] != at[l] >> 5) k--;
      if (!k) seen[count++] = at[l] >> 5;
    }
    w->tally->sectors += count;
    w->tally->extra += MAX(count - 4, 0);
  }
  return !w->tally->fault;
}

/* Whether some lanes must wait at an instruction for others. */
static int waits(Warp *w, const Instruction *i, u32 lanes) {
  u32 needed = 0;
  if (i->flow == CONVERGE) needed = w->members[i->o[0]];
  if (i->flow == BARRIER || i->flow == WARP_SYNC) needed = -1;
  return (needed & w->alive & ~lanes) != 0;
}

/* Go on with the earliest group of lanes that need not wait. Returns whether there is one. */
static int regroup(Warp *w, const Instruction *code) {
  u32 best = -1;
  for (u32 left = w->alive, group; left; left &= ~group) {
    u32 pc = w->pcs[__builtin_ctz(left)];
    group = 0;
    LANES group |= (u32)(w->pcs[l] == pc) << l;
    if (!waits(w, code + pc, group) && pc < best) {
      best = w->pc = pc;
      w->mask = group & w->alive;
    }
  }
  if (w->alive && best == -1u) w->tally->fault = STUCK;
  return best != -1u;
}

/* Run a warp to its next barrier, or its end. */
static void advance(Warp *w, const Instruction *code, const u32 *c, u64 *counts) {
  u32 on[32], m[32], all[32]; /* the lanes at pc, those that also pass the guard, and all */
  LANES on[l] = w->mask >> l & 1, all[l] = 1;
  while (!w->tally->fault) {
    const Instruction *i = code + w->pc;
    if (w->mask != w->alive && waits(w, i, w->mask)) {
      LANES if (on[l]) w->pcs[l] = w->pc;
      if (!regroup(w, code)) return;
      LANES on[l] = w->mask >> l & 1;
      continue;
    }

    /* Keep the time, and count the instruction. */
    if (w->now >> 28) w->tally->fault = STUCK;
    for (u32 b = i->waits; b; b &= b - 1) w->now = MAX(w->now, w->ready[__builtin_ctz(b)]);
    u32 any = 0;
    LANES m[l] = on[l] & (w->r[i->guard][l] ^ i->negate), any |= m[l];
    if (any) w->ready[i->sets] = w->now + i->latency;
    w->now += i->stall;
    counts[2 * w->pc]++;
    counts[2 * w->pc + 1] += any;

    if (i->form && any) {
      i->form(w, i->o, i->uniform ? all : m, c);
      w->tally->sampled += w->sample & (i->o[9] == 1);
    }
    if (i->form || !any || i->flow == NOTHING) {
      w->pc++;
      continue;
    }

    /* Steer the warp. Its lanes may part here. */
    u32 taken = 0;
    LANES taken |= (m[l] & (w->r[i->o[1]][l] ^ i->o[2])) << l;
    if (i->flow == DIVERGE) w->members[i->o[0]] = taken;
    if (i->flow == BREAK) w->members[i->o[0]] &= ~taken;
    if (i->flow == EXIT) w->alive &= ~taken;
    u32 next = w->pc + 1;
    u32 target = i->flow == BRANCH ? i->o[0] : next;
    LANES if (on[l]) {
      u32 own_target = i->flow == RETURN ? w->r[i->o[0]][l] / 16 : target;
      w->pcs[l] = taken >> l & 1 ? own_target : next;
    }
    int together = w->mask == w->alive && i->flow != RETURN && (taken == w->mask || !taken);
    if (together) w->pc = taken ? target : next;
    else if (!regroup(w, code)) return;
    if (i->flow == BARRIER) return;
    LANES on[l] = w->mask >> l & 1;
  }
}

void run(const Instruction *code, const u32 *c, u64 *extents, u64 *counts, Tally *tally,
         u32 programs, u32 warp_count, u32 shared_size) {
  static Warp warps[32];
  u8 shared[shared_size + 16];
  memset(warps, 0xcd, warp_count * sizeof *warps); /* so that what is read unwritten shows */
  for (u32 program = 0; program < programs && !tally->fault; program++) {
    memset(shared, 0xcd, shared_size);
    for (u32 k = 0; k < warp_count; k++) {
      Warp *w = warps + k;
      w->alive = w->mask = -1;
      w->pc = w->now = 0;
      memset(w->ready, 0, sizeof w->ready);
      w->sample = programs < 200 || program % 37 == 0;
      w->extents = extents;
      w->shared = shared;
      w->shared_size = shared_size;
      w->tally = tally;
      LANES {
        w->r[R_ZERO][l] = w->r[R_ZERO + 1][l] = 0;
        w->r[R_TRUE][l] = 1;
        w->r[R_TID][l] = 32 * k + l;
        w->r[R_CTAID][l] = program;
      }
    }

    u64 now = 0;
    for (u32 alive = 1; alive && !tally->fault;) {
      alive = 0;
      for (u32 k = 0; k < warp_count; k++) {
        /* Odd programs take their warps in reverse, to expose a missing barrier. */
        Warp *w = warps + (program & 1 ? warp_count - 1 - k : k);
        if (!w->alive) continue;
        w->now = now;
        advance(w, code, c, counts);
        alive |= w->alive;
      }
      for (u32 k = 0; k < warp_count; k++) now = MAX(now, warps[k].now);
    }
    tally->cycles += now;
    tally->longest = MAX(tally->longest, now);
  }
}
