/* Runs the programs of a launch in turn, and the warps of each from barrier to barrier. */
static int within(Warp *w, u64 first, u64 stop) {
  for (u64 *e = w->extents; *e; e += 2) if (first >= e[0] && stop <= e[1]) return 1;
  return 0;
}
/* Whether a warp's addresses are aligned and in its arguments. Some programs count sectors too. */
int reach(Warp *w, const u64 *at, const u32 *m, int size, int load) {
  u64 least = -1, most = 0, bits = 0, seen[32]; int count = 0;
  LANES { u64 on = -(u64)m[l], a = at[l] & on, b = at[l] | ~on;
          least = MIN(least, b); most = MAX(most, a); bits |= a; }
  if (bits & (size - 1)) w->tally->fault = 1;
  if (!within(w, least, most + size)) ACTIVE if (!within(w, at[l], at[l] + size)) w->tally->fault = 1;
  if (w->sample && load) {
    ACTIVE { int k = count; while (k && seen[k - 1] != at[l] >> 5) k--; if (!k) seen[count++] = at[l] >> 5; }
    w->tally->sectors += count; w->tally->extra += MAX(count - 4, 0);
  }
  return !w->tally->fault;
}
/* Whether some lanes must wait at an instruction for others. */
static int waits(Warp *w, const Instruction *i, u32 lanes) {
  u32 needed = i->flow == 6 ? w->members[i->o[0]] : i->flow == 7 || i->flow == 8 ? -1 : 0;
  return (needed & w->alive & ~lanes) != 0;
}
/* Go on with the first group of lanes that need not. */
static int regroup(Warp *w, const Instruction *code) {
  u32 best = -1;
  for (u32 left = w->alive, group; left; left &= ~group) {
    u32 pc = w->pcs[__builtin_ctz(left)];
    group = 0; LANES group |= (u32)(w->pcs[l] == pc) << l;
    if (!waits(w, code + pc, group) && pc < best) best = w->pc = pc, w->mask = group & w->alive;
  }
  if (w->alive && best == -1u) w->tally->fault = 3;
  return best != -1u;
}
/* Run a warp to its next barrier, or its end. */
static void advance(Warp *w, const Instruction *code, const u32 *c, u64 *counts) {
  u32 on[32], m[32], all[32];
  LANES on[l] = w->mask >> l & 1, all[l] = 1;
  while (!w->tally->fault) {
    const Instruction *i = code + w->pc;
    u32 taken = 0, any = 0;
    if (w->mask != w->alive && waits(w, i, w->mask)) {
      LANES if (on[l]) w->pcs[l] = w->pc;
      if (!regroup(w, code)) return;
      LANES on[l] = w->mask >> l & 1;
      continue;
    }
    if (w->now >> 28) w->tally->fault = 3;
    for (u32 b = i->waits; b; b &= b - 1) w->now = MAX(w->now, w->ready[__builtin_ctz(b)]);
    LANES m[l] = on[l] & (w->r[i->guard][l] ^ i->negate), any |= m[l];
    if (any) w->ready[i->sets] = w->now + i->latency;
    w->now += i->stall; counts[2 * w->pc]++; counts[2 * w->pc + 1] += any;
    if (i->form && any) { i->form(w, i->o, i->uniform ? all : m, c); w->tally->sampled += w->sample & (i->o[9] == 1); }
    if (i->form || !any || i->flow == 9) { w->pc++; continue; }
    LANES taken |= (m[l] & (w->r[i->o[1]][l] ^ i->o[2])) << l;
    if (i->flow == 4) w->members[i->o[0]] = taken;
    if (i->flow == 5) w->members[i->o[0]] &= ~taken;
    if (i->flow == 3) w->alive &= ~taken;
    u32 to = i->flow == 1 ? i->o[0] : w->pc + 1;
    LANES if (on[l]) w->pcs[l] = !(taken >> l & 1) ? w->pc + 1 : i->flow == 2 ? w->r[i->o[0]][l] / 16 : to;
    if (w->mask == w->alive && i->flow != 2 && (taken == w->mask || !taken)) w->pc = taken ? to : w->pc + 1;
    else if (!regroup(w, code)) return;
    if (i->flow == 7) return;
    LANES on[l] = w->mask >> l & 1;
  }
}
void run(const Instruction *code, const u32 *c, u64 *extents, u64 *counts, Tally *tally,
         u32 programs, u32 warps, u32 shared_size) {
  static Warp w[32]; u8 shared[shared_size + 16];
  memset(w, 0xcd, warps * sizeof *w);
  for (u32 program = 0; program < programs && !tally->fault; program++) {
    memset(shared, 0xcd, shared_size);
    for (u32 k = 0; k < warps; k++) {
      Warp *v = w + k;
      v->alive = v->mask = -1; v->pc = v->now = 0; memset(v->ready, 0, sizeof v->ready);
      v->sample = programs < 200 || program % 37 == 0;
      v->extents = extents; v->shared = shared; v->shared_size = shared_size; v->tally = tally;
      LANES { v->r[336][l] = v->r[337][l] = 0; v->r[338][l] = 1; v->r[339][l] = 32 * k + l; v->r[340][l] = program; }
    }
    u64 now = 0;
    for (u32 alive = 1; alive && !tally->fault;) {
      alive = 0;
      for (u32 k = 0; k < warps; k++) {  /* odd programs go backward, to expose a missing barrier */
        Warp *v = w + (program & 1 ? warps - 1 - k : k);
        if (v->alive) v->now = now, advance(v, code, c, counts), alive |= v->alive;
      }
      for (u32 k = 0; k < warps; k++) now = MAX(now, w[k].now);
    }
    tally->cycles += now; tally->longest = MAX(tally->longest, now);
  }
}
