/*
 * A valgrind tool that logs the data pages which a program touches. Each line is
 * "T PAGE WRITES INSTRUCTIONS", with the instructions run since the line before.
 * Valgrind's own lackey logs every access, which takes many minutes for each trace.
 */
#include "pub_tool_basics.h"
#include "pub_tool_libcfile.h"
#include "pub_tool_libcprint.h"
#include "pub_tool_machine.h"
#include "pub_tool_tooliface.h"

#define PAGE_SHIFT 12
/* Touches to this many recent pages are left out. No simulated memory is so small. */
#define RECENT 16
#define LONGEST_LINE 64

/* Each is a page times two, plus one for a write. */
static UWord recent[RECENT];
static UInt oldest;
static UWord instructions;

static HChar lines[1 << 15];
static UInt length;

static void flush(void)
{
	VG_(write)(2, lines, length);
	length = 0;
}

static void count(UWord more)
{
	instructions += more;
}

static void touch(Addr address, UWord writes)
{
	UWord page = address >> PAGE_SHIFT, access = page << 1 | writes;

	for (UInt i = 0; i < RECENT; i++)
		if (recent[i] == access || recent[i] == (access | 1))
			return;
	recent[oldest] = access;
	oldest = (oldest + 1) % RECENT;
	length += VG_(sprintf)(lines + length, "T %lu %lu %lu\n", page, writes, instructions);
	instructions = 0;
	if (length > sizeof(lines) - LONGEST_LINE)
		flush();
}

/* A null guard is always true. */
static void add_call(IRSB *block, void *function, IRExpr **arguments, IRExpr *guard)
{
	IRDirty *call = unsafeIRDirty_0_N(0, "pagetrace", VG_(fnptr_to_fnentry)(function), arguments);

	if (guard)
		call->guard = guard;
	addStmtToIRSB(block, IRStmt_Dirty(call));
}

static void add_count(IRSB *block, UWord *uncounted)
{
	if (*uncounted)
		add_call(block, count, mkIRExprVec_1(mkIRExpr_HWord(*uncounted)), NULL);
	*uncounted = 0;
}

static void add_touch(IRSB *block, IRExpr *address, Bool writes, IRExpr *guard)
{
	add_call(block, touch, mkIRExprVec_2(address, mkIRExpr_HWord(writes)), guard);
}

static void add_before(IRSB *block, const IRStmt *statement, UWord *uncounted)
{
	const IRDirty *helper;

	switch (statement->tag) {
	case Ist_IMark:
		++*uncounted;
		break;
	case Ist_Exit:
		add_count(block, uncounted);
		break;
	case Ist_WrTmp:
		if (statement->Ist.WrTmp.data->tag == Iex_Load)
			add_touch(block, statement->Ist.WrTmp.data->Iex.Load.addr, False, NULL);
		break;
	case Ist_LoadG:
		add_touch(block, statement->Ist.LoadG.details->addr, False,
			  statement->Ist.LoadG.details->guard);
		break;
	case Ist_Store:
		add_touch(block, statement->Ist.Store.addr, True, NULL);
		break;
	case Ist_StoreG:
		add_touch(block, statement->Ist.StoreG.details->addr, True,
			  statement->Ist.StoreG.details->guard);
		break;
	case Ist_CAS:
		add_touch(block, statement->Ist.CAS.details->addr, True, NULL);
		break;
	case Ist_Dirty:
		helper = statement->Ist.Dirty.details;
		if (helper->mFx != Ifx_None)
			add_touch(block, helper->mAddr, helper->mFx != Ifx_Read, helper->guard);
		break;
	default:
		break;
	}
}

static IRSB *instrument(VgCallbackClosure *closure, IRSB *original, const VexGuestLayout *layout,
			const VexGuestExtents *extents, const VexArchInfo *host, IRType guest_word,
			IRType host_word)
{
	IRSB *block = deepCopyIRSBExceptStmts(original);
	UWord uncounted = 0;

	for (Int i = 0; i < original->stmts_used; i++) {
		add_before(block, original->stmts[i], &uncounted);
		addStmtToIRSB(block, original->stmts[i]);
	}
	add_count(block, &uncounted);
	return block;
}

static void start(void)
{
}

static void finish(Int status)
{
	flush();
}

static void describe(void)
{
	VG_(details_name)("pagetrace");
	VG_(details_description)("a log of the pages that a program touches");
	VG_(details_copyright_author)("Part of pagepress");
	VG_(details_bug_reports_to)("pagepress");
	VG_(basic_tool_funcs)(start, instrument, finish);
}

VG_DETERMINE_INTERFACE_VERSION(describe)
